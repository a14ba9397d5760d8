"""The protocol that every policy follows, built in or not."""

from typing import ClassVar

from evagg_core.forecast.series import Forecast
from evagg_core.market.history import MarketHistory
from evagg_core.settings import SiteSettings


class Policy:
    """What a site expects of the market, and how cautiously it bids. Override whatever should differ.

    The one model makes the plan and the bids from these answers, so no policy can break the promise to
    drivers. A policy keeps no state: it may be made anew for any decision, in any process.
    """

    margin: float = 0.0
    """The share of the batteries to keep free at each end."""

    incentive_usd: float | None = None
    """Run every working day at this incentive. With None, each day's plan chooses."""

    later_pay_share: float = 1.0
    """The share of later hours' pay for regulation that a bid counts on."""

    least_history_days: ClassVar[int] = 7
    shares_forecasts: ClassVar[bool] = False
    """True if `forecast` reads no setting but the node's, the rules' and SARIMA's, so sites can share it."""

    knows_future: ClassVar[bool] = False
    """True for a bound that plans on what then happened. It runs in backtests only."""

    def __init__(self, settings: SiteSettings) -> None:
        self.settings = settings

    @property
    def expected_score(self) -> float:
        """The score to bid on."""
        return self.settings.expected_score

    @property
    def kept_pay_share(self) -> float:
        """The share of a day's pay that is left once regulation has been given up to undo the drift."""
        return 1.0

    def forecast(self, sarima: Forecast, history: MarketHistory) -> Forecast:
        """Return the forecast to plan or bid on, given the paper's, and all that was known at the time."""
        return sarima
