"""`hindsight`: the upper bound, with the day's actual values and a perfect score."""

from evagg_core.policies.policy import Policy


class Hindsight(Policy):
    """The upper bound."""

    expected_score = 1.0
    knows_future = True
    shares_forecasts = True
