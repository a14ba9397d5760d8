"""Cars summed into the one battery that the bidding model sees."""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from evagg_core.fleet.cars import HOURS, Cars
from evagg_core.fleet.fleet import Fleet
from evagg_core.fleet.promise import make_promise
from evagg_core.pjm.rules import whole_steps_mw
from evagg_core.settings import Terms


@dataclass(frozen=True)
class Pool:
    """Arrays over the operating hours. A leading axis, if any, is the car or the incentive level."""

    charge_mw: np.ndarray
    discharge_mw: np.ndarray
    regulation_mw: np.ndarray
    capacity_mwh: np.ndarray
    arriving_mwh: np.ndarray  # held by the cars that are new in the hour
    need_mwh: np.ndarray  # owed to the cars that go at its end
    leaving_mwh: np.ndarray  # their capacity
    floor_mwh: np.ndarray  # what the cars that stay must hold by then, to be ready in time

    def map(self, change: Callable[[np.ndarray], np.ndarray]) -> Self:
        return type(self)(*(change(getattr(self, field.name)) for field in fields(self)))


def paper_shares(cars: Cars, hours: range) -> Pool:
    """Return each car's part in the paper's pool, which looks only at who leaves next."""
    wanted_kwh = np.zeros((len(cars), len(HOURS)))
    last = np.minimum(cars.last_hour, hours[-1])
    wanted_kwh[last[:, None] == HOURS] = cars.wanted_kwh[last >= 0]
    first = np.maximum(cars.first_hour, hours[0])
    return _shares(cars, hours, first, cars.arrival_kwh, wanted_kwh, cars.charge_kw[:, None])


def car_shares(
    cars: Cars, terms: Terms, first: np.ndarray, entry_kwh: np.ndarray, floors_kwh: np.ndarray
) -> Pool:
    """Return each car's part in a pool that it joins at hour `first`, holding `entry_kwh`."""
    hours_in = (HOURS + 1 - first[:, None]).clip(0)
    lowest_kwh = entry_kwh[:, None] - hours_in * cars.discharge_kw[:, None] / terms.efficiency
    highest_kwh = entry_kwh[:, None] + hours_in * cars.charge_kw[:, None] * terms.efficiency
    lowest_kwh = np.maximum(lowest_kwh, np.minimum(cars.floor_kwh, entry_kwh)[:, None])
    floors_kwh = floors_kwh.clip(lowest_kwh, highest_kwh)
    swing_kw = np.minimum(cars.charge_kw, (cars.charge_kw + cars.discharge_kw) / 2)[:, None]
    band_kwh = (cars.capacity_kwh[:, None] - floors_kwh).clip(0)
    regulation_kw = np.minimum(swing_kw, band_kwh / max(2 * terms.headroom_hours, 1e-9))
    return _shares(cars, terms.hours, first, entry_kwh, floors_kwh, regulation_kw)


def within_site(pool: Pool, terms: Terms, other_load_mw: np.ndarray | float = 0.0) -> Pool:
    """Apply the site's limits, and PJM's least offer, to a summed pool."""
    if terms.import_limit_kw is not None:
        room_mw = np.maximum(terms.import_limit_kw / 1000 - other_load_mw, 0)
        pool = replace(pool, charge_mw=np.minimum(pool.charge_mw, room_mw))
    if terms.export_limit_kw is not None:
        pool = replace(pool, discharge_mw=np.minimum(pool.discharge_mw, terms.export_limit_kw / 1000))
    if terms.rules == "paper":
        return pool
    swing_mw = np.minimum(pool.regulation_mw, (pool.charge_mw + pool.discharge_mw) / 2)
    return replace(pool, regulation_mw=whole_steps_mw(swing_mw))


def pools_by_level(fleet: Fleet, terms: Terms, levels_usd: np.ndarray) -> tuple[Pool, np.ndarray]:
    """Return the pool at each incentive, and the MWh drawn outside it in each of the day's 24 hours."""
    cars = fleet.steps
    begins, ends = np.searchsorted(levels_usd, [fleet.step_usd, fleet.next_step_usd])

    def total(per_step: np.ndarray) -> np.ndarray:
        changes = np.zeros((len(levels_usd) + 1, per_step.shape[1]))
        np.add.at(changes, begins, per_step)
        np.subtract.at(changes, ends, per_step)
        return changes.cumsum(axis=0)[:-1].round(10).clip(0)

    if terms.rules == "paper":
        shares, outside_mwh = paper_shares(cars, terms.hours), np.zeros((len(levels_usd), len(HOURS)))
        return within_site(shares.map(total), terms), outside_mwh

    # Steps add up only without the site's limit, so here it bounds the sums instead.
    promise = make_promise(cars, terms.efficiency, None)
    first = np.maximum(cars.first_hour, terms.first_hour)
    last = np.minimum(cars.last_hour, terms.last_hour)
    entry_kwh = energy_before(cars, promise.plain_kwh, first)
    shares = car_shares(cars, terms, first, entry_kwh, promise.floors_kwh)

    is_pooled = (first <= last)[:, None]
    exit_kwh = shares.need_mwh.sum(axis=1, keepdims=True) * 1000
    gains_kwh = terms.efficiency * cars.charge_kw[:, None] * cars.presence * (last[:, None] < HOURS)
    topped_up_kwh = np.minimum(gains_kwh.cumsum(axis=1), (cars.wanted_kwh[:, None] - exit_kwh).clip(0))
    plain_kwh = np.diff(promise.plain_kwh, prepend=cars.arrival_kwh[:, None])
    pooled_kwh = plain_kwh * (first[:, None] > HOURS) + np.diff(topped_up_kwh, prepend=0)
    outside_mwh = total(np.where(is_pooled, pooled_kwh, plain_kwh) / terms.efficiency / 1000)
    return within_site(shares.map(total), terms, outside_mwh[:, terms.hours]), outside_mwh


def energy_before(cars: Cars, energies_kwh: np.ndarray, hour: np.ndarray) -> np.ndarray:
    """Return each car's energy at the start of its own `hour`, from energies at the hours' ends."""
    starts_kwh = np.column_stack([cars.arrival_kwh, energies_kwh])
    return starts_kwh[np.arange(len(cars)), hour.clip(0, len(HOURS))]


def _shares(
    cars: Cars,
    hours: range,
    first: np.ndarray,
    entry_kwh: np.ndarray,
    floors_kwh: np.ndarray,
    regulation_kw: np.ndarray,
) -> Pool:
    span = slice(hours.start, hours.stop)
    first, last = first[:, None], np.minimum(cars.last_hour, hours[-1])[:, None]
    in_pool = ((first <= HOURS[span]) & (HOURS[span] <= last)) / 1000
    leaving = in_pool * (HOURS[span] == last)
    return Pool(
        charge_mw=in_pool * cars.charge_kw[:, None],
        discharge_mw=in_pool * cars.discharge_kw[:, None],
        regulation_mw=in_pool * np.broadcast_to(regulation_kw, floors_kwh.shape)[:, span],
        capacity_mwh=in_pool * cars.capacity_kwh[:, None],
        arriving_mwh=in_pool * (HOURS[span] == first) * entry_kwh[:, None],
        need_mwh=leaving * floors_kwh[:, span],
        leaving_mwh=leaving * cars.capacity_kwh[:, None],
        floor_mwh=(in_pool - leaving) * floors_kwh[:, span],
    )
