"""What sets the policies apart: the margin that they keep, and what they take a MW to be worth."""

import numpy as np

from evagg_core.bidding.model import Stakes
from evagg_core.known import DayPrices
from evagg_core.settings import Terms

# A missed MW loses its own pay, and also lowers the rolling score that qualifies the site.
MISSED_WEIGHT = 3.0


def margin(terms: Terms) -> float:
    return terms.margin if terms.policy == "paper" else 0.0


def forced_incentive_usd(terms: Terms) -> float | None:
    """Return the incentive of a policy that runs every working day, or None if it decides."""
    if terms.incentive_usd is not None:
        return terms.incentive_usd
    return 0.0 if terms.policy == "base" else None


def make_stakes(
    prices: DayPrices, terms: Terms, two_way_share: float, drift_errors: np.ndarray | None = None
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
    return Stakes(
        purchase_usd_mwh=lmp,
        sale_usd_mwh=lmp - terms.wear_usd_mwh,
        regulation_usd_mw=regulation - terms.wear_usd_mwh * up * two_way_share,
        drift_mwh_mw=drift,
        efficiency=eta,
        missed_usd_mw=None if drift_errors is None else MISSED_WEIGHT * pay.clip(0),
        drift_cases_mwh_mw=None if drift_errors is None else drift + drift_errors[:, None],
    )
