"""`paper`: the published method."""

from evagg_core.policies.policy import Policy
from evagg_core.settings import SiteSettings


class Paper(Policy):
    """The paper's two-stage method."""

    shares_forecasts = True

    def __init__(self, settings: SiteSettings) -> None:
        super().__init__(settings)
        self.margin = settings.margin
