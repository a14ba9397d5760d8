"""Bid an hour: project the cars to its start, solve the rest of the day, and keep the first step."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from evagg_core.bidding import policies
from evagg_core.bidding.limits import make_limits
from evagg_core.bidding.solve import solve
from evagg_core.errors import SolverError
from evagg_core.known import Signal
from evagg_core.operation.desk import Desk
from evagg_core.operation.lots import Bid, Lot
from evagg_core.operation.views import View


def bid_hour(desk: Desk, lot: Lot, earlier: Mapping[int, Bid], view: View, hour: int) -> Bid:
    """A bid always comes out. With stale prices or no answer from the solver, it only charges the cars."""
    terms, outlook = desk.terms, view.outlook
    if outlook.price_age_hours > terms.stale_after_hours:
        reason = f"prices are {outlook.price_age_hours:.0f} hours old"
        return charge_only(lot, earlier, view.signals, hour, reason)
    energy_kwh = _projected_kwh(lot, earlier, view.signals, hour)
    coming = hour - terms.first_hour
    limits = make_limits(lot.pool_from(hour, energy_kwh), policies.margin(terms), terms.efficiency, coming)
    stakes = policies.make_stakes(outlook.prices, terms, desk.two_way_share, outlook.drift_errors, hour)
    try:
        x = solve(limits, stakes, terms.solver_limit_s).x
    except SolverError as error:
        return charge_only(lot, earlier, view.signals, hour, str(error))
    bid = lot.bid(hour, energy_kwh, x.charge_mw[coming] - x.discharge_mw[coming], x.regulation_mw[coming])
    return replace(bid, yielded=limits.yielded)


def charge_only(
    lot: Lot, earlier: Mapping[int, Bid], signals: Sequence[Signal], hour: int, reason: str
) -> Bid:
    return replace(lot.charge_only(hour, _projected_kwh(lot, earlier, signals, hour)), reason=reason)


def _projected_kwh(lot: Lot, earlier: Mapping[int, Bid], signals: Sequence[Signal], hour: int) -> np.ndarray:
    outcomes = lot.run(earlier, signals, until=hour)
    return outcomes[-1].energy_kwh if outcomes else lot.start_kwh
