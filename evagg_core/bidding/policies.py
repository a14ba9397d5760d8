"""What sets the policies apart: the margin that they keep, and what they take a MW to be worth."""

import numpy as np

from evagg_core.bidding.model import Stakes
from evagg_core.known import DayPrices
from evagg_core.settings import Terms

# A missed MW loses its own pay, and also lowers the rolling score that qualifies the site.
_MISSED_WEIGHT = 2.0
# By a later hour the drift has added up, but there is also time to undo it with an energy bid.
_LATER_SPREAD, _LATER_MISSED_WEIGHT = 2.0, 0.5


def margin(terms: Terms) -> float:
    return terms.margin if terms.policy == "paper" else 0.0


def forced_incentive_usd(terms: Terms) -> float | None:
    """Return the incentive of a policy that runs every working day, or None if it decides."""
    if terms.incentive_usd is not None:
        return terms.incentive_usd
    return 0.0 if terms.policy == "base" else None


def make_stakes(
    prices: DayPrices,
    terms: Terms,
    two_way_share: float,
    drift_errors: np.ndarray | None = None,
    bid_hour: int | None = None,
) -> Stakes:
    """Value the operating hours. With `drift_errors` the model works out the score for itself."""
    hours, eta = slice(terms.hours.start, terms.hours.stop), terms.efficiency
    lmp, up, down = prices.rt_lmp[hours], prices.signal_up[hours], prices.signal_down[hours]
    pay = prices.pay_usd_mw[hours]
    regulation = pay * (terms.expected_score if terms.policy in ("base", "paper") else 1.0)
    drift = eta * down - up / eta
    if terms.rules == "pjm":
        regulation = regulation + lmp * (up - down)  # the energy that regulation moves is metered
        # A one-way charger answers "up" by charging less, which costs no round trip.
        drift = two_way_share * drift + (1 - two_way_share) * eta * (down - up)
    is_later = np.array([bid_hour is not None and hour > bid_hour for hour in terms.hours])
    weight = np.where(is_later, _LATER_MISSED_WEIGHT, _MISSED_WEIGHT)
    spread = np.where(is_later, _LATER_SPREAD, 1.0)
    return Stakes(
        purchase_usd_mwh=lmp,
        sale_usd_mwh=lmp - terms.wear_usd_mwh,
        regulation_usd_mw=regulation - terms.wear_usd_mwh * up * two_way_share,
        drift_mwh_mw=drift,
        efficiency=eta,
        missed_usd_mw=None if drift_errors is None else weight * pay.clip(0),
        drift_cases_mwh_mw=None if drift_errors is None else drift + spread * drift_errors[:, None],
    )
