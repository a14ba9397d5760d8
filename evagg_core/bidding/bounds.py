"""Which of the model's constraints held an answer, and what each one comes from."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evagg_core.bidding.coefficients import Coefficients
from evagg_core.bidding.limits import Limits
from evagg_core.bidding.model import constraints
from evagg_core.bidding.solve import Solution
from evagg_core.settings import SiteSettings

_OFFER_RULES = ("offer", "up_offer", "down_offer")
POWER_RULES = (*_OFFER_RULES, "charging_power", "discharging_power", "either_or")
_TIGHT = 1e-6  # MW or MWh
# Where the second is tight, the first says nothing more.
_IMPLIED = (
    ("either_or", "charging_power"),
    ("either_or", "discharging_power"),
    ("most_charge", "charging_power"),
    ("most_discharge", "discharging_power"),
    ("room", "top"),
    ("up_offer", "offer"),
    ("down_offer", "offer"),
)


class Bound(NamedTuple):
    """A rule that held a decision, such as a constraint, and what would have to change to ease it."""

    rule: str
    cause: str
    limit_kw: float | None = None


def bounds_of(
    solution: Solution,
    limits: Limits,
    coefficients: Coefficients,
    settings: SiteSettings,
    limits_under: Callable[[SiteSettings], Limits],
) -> Callable[[int], tuple[Bound, ...]]:
    """Return a function that gives the bounds at a place in the horizon.

    A tight constraint is put down to one of the site's limits if it is looser without that limit, and
    otherwise to the cars.
    """
    x, lifted = solution.x, {}
    for cause in ("import_limit", "export_limit"):
        if (kw := getattr(settings, f"{cause}_kw")) is not None:
            lifted[cause, kw] = limits_under(settings.model_copy(update={f"{cause}_kw": None}))
    if settings.circuits:
        lifted["circuits", None] = limits_under(settings.model_copy(update={"circuits": ()}))
    sides = [(each, each.left(x), each.right(limits)) for each in constraints(coefficients.products)]

    def bounds(at: int) -> tuple[Bound, ...]:
        found, is_paid = {}, settings.regulation and coefficients.is_paid[:, at].any()
        for each, left, right in sides:
            name, most = each.name, float(right[at])
            if most - left[at] > _TIGHT or (name in _OFFER_RULES and not is_paid):
                continue
            if eased := [key for key, freer in lifted.items() if each.right(freer)[at] > most + _TIGHT]:
                found[name] = Bound(name, *eased[0])
            elif abs(most) > _TIGHT or name == "offer" or (name in POWER_RULES and x.offers_mw[:, at].any()):
                found[name] = Bound(name, "cars", 1000 * most if name in POWER_RULES else None)
        for name, stronger in _IMPLIED:
            if stronger in found:
                found.pop(name, None)
        peak_mw = (coefficients.headroom_mw[:, at] + solution.peak_rises_mw).min(initial=np.inf)
        if x.charge_mw[at] + x.down_mw[at] > peak_mw - _TIGHT:
            found["peak"] = Bound("peak", "demand_charge", 1000 * max(peak_mw, 0))
        if settings.regulation and found.keys().isdisjoint((*POWER_RULES, "peak")):
            found["unpaid"] = Bound("unpaid", "prices")
        return tuple(found.values())

    return bounds
