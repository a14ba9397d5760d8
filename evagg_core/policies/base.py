"""`base`: the paper's base case. It runs every day, with no incentive and no margin."""

from evagg_core.policies.policy import Policy


class Base(Policy):
    """The paper's base case."""

    incentive_usd = 0.0
    shares_forecasts = True
