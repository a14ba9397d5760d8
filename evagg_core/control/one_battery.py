"""The paper's control: all the cars as one battery."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from evagg_core.bidding.battery import VirtualBattery, battery_shares, summed
from evagg_core.bidding.coefficients import Coefficients
from evagg_core.bidding.limits import Limits, make_limits
from evagg_core.control.base import Bidder, Control, Sight, seen_lot
from evagg_core.control.bid import Bid
from evagg_core.control.lot import Lot, Outcome
from evagg_core.market.history import Signal
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import HOURS, Cars
from evagg_core.stays.wiring import Total


@dataclass(frozen=True, kw_only=True)
class BatteryOutcome(Outcome):
    """An hour of one battery."""

    surplus_mwh: float = 0.0  # what it handed to leaving cars beyond their need


class BatteryLot(Lot[BatteryOutcome]):
    """The cars that are there for a whole hour are one battery, which looks only at who leaves next."""

    @property
    def hours(self) -> range:
        return self.settings.hours

    @property
    def start_kwh(self) -> np.ndarray:
        return np.zeros(1)

    @cached_property
    def battery(self) -> VirtualBattery:
        return summed(_shares(self.cars, self.hours), self.cars.charger_id, self.settings)

    def plain_bid(self, hour: int, energy_kwh: np.ndarray) -> Bid:
        """Return the bid that charges the battery as fast as it can."""
        at = hour - self.hours.start
        wanted_mwh = self.cars.wanted_kwh[self.cars.is_usable(hour)].sum() / 1000
        lacking_mwh = max(0.0, wanted_mwh - energy_kwh[0] / 1000 - self.battery.arriving_mwh[at])
        return Bid(
            hour, "charge_only", min(lacking_mwh / self.settings.efficiency, self.battery.charge_mw[at])
        )

    def due_kwh(self, outcomes: Sequence[BatteryOutcome]) -> np.ndarray:
        # The paper leaves cars with no whole hour out of its accounts, and takes them to be charged.
        return np.maximum(self.cars.arrival_kwh, self.cars.wanted_kwh)

    def final_kwh(self, outcomes: Sequence[BatteryOutcome]) -> np.ndarray:
        return shared_out_kwh(self, outcomes)

    def _advance(self, energy_kwh: np.ndarray, bid: Bid, signal: Signal) -> BatteryOutcome:
        if bid.status == "not_bid":
            bid = self.plain_bid(bid.hour, energy_kwh)
        battery, at = self.battery, bid.hour - self.hours.start
        done = post_process(
            energy_kwh[0] / 1000 + battery.arriving_mwh[at],
            bid.energy_mw,
            bid.awarded_mw,
            signal,
            need_mwh=battery.need_mwh[at],
            capacity_mwh=battery.capacity_mwh[at],
            leaving_mwh=battery.leaving_mwh[at],
            efficiency=self.settings.efficiency,
        )
        performed_mw = bid.awarded_mw - done.missed_mw
        return BatteryOutcome(
            bid.hour,
            np.array([max(0.0, done.stored_mwh - done.handed_mwh) * 1000]),
            done.stored_mwh,
            battery.need_mwh[at],
            battery.capacity_mwh[at],
            metered_mwh=done.energy_mw,
            throughput_mwh=max(0.0, -done.energy_mw) + performed_mw * signal.up,
            missed_mw=done.missed_mw,
            score=performed_mw / bid.awarded_mw if bid.awarded_mw else None,
            surplus_mwh=done.handed_mwh - battery.need_mwh[at],
        )


class OneBattery(Control):
    """One bid for the whole battery in each operating hour."""

    lot = BatteryLot

    def by_level(self, cars: Cars, total: Total, products: int) -> tuple[Limits, np.ndarray]:
        battery = summed(_shares(cars, self.settings.hours), cars.charger_id, self.settings, total)
        outside_mwh = np.zeros((len(battery.charge_mw), len(HOURS)))
        return make_limits(battery, self.stance.margin, self.settings.efficiency), outside_mwh

    def bidder(self, sight: Sight, hour: int) -> Bidder[BatteryLot]:
        lot = seen_lot(sight)
        assert isinstance(lot, BatteryLot)
        energy_kwh = lot.held_kwh(lot.run(sight.today.bids, sight.today.signals, until=hour))
        return _BatteryBidder(self, lot, hour, sight.recent, energy_kwh=energy_kwh)


@dataclass(frozen=True, eq=False, kw_only=True)
class _BatteryBidder(Bidder[BatteryLot]):
    energy_kwh: np.ndarray

    def bid(self, coefficients: Coefficients, most_mw: np.ndarray) -> Bid:
        def power_mw(settings: SiteSettings) -> list[float]:
            own = self.lot.under(settings).battery
            return [own.charge_mw[at], own.discharge_mw[at], own.regulation_mw[at]]

        # All that the battery holds is taken to arrive in this hour.
        hours, at = self.lot.hours, self.hour - self.lot.hours.start
        battery = self.lot.battery.map(lambda values: values * (self.hour <= HOURS[hours]))
        battery.arriving_mwh[at] += self.energy_kwh[0] / 1000
        return self._first_step(battery, coefficients, most_mw, power_mw)

    def charge_only(self, coefficients: Coefficients) -> Bid:
        return self.lot.plain_bid(self.hour, self.energy_kwh)


def shared_out_kwh(lot: Lot[Any], outcomes: Sequence[BatteryOutcome]) -> np.ndarray:
    """Return what each car left with, when one battery hands each hour's leavers their due and surplus."""
    cars, settings, due_kwh = lot.cars, lot.settings, lot.due_kwh([])
    last = np.minimum(cars.last_hour, settings.last_hour)
    is_in = np.maximum(cars.first_hour, settings.first_hour) <= last
    final_kwh = (owed_kwh := np.where(is_in, np.minimum(cars.wanted_kwh, due_kwh), due_kwh)).copy()
    for outcome in outcomes:
        surplus_kwh, is_leaving = outcome.surplus_mwh * 1000, is_in & (last == outcome.hour)
        weights = (cars.capacity_kwh - owed_kwh if surplus_kwh > 0 else owed_kwh) * is_leaving
        if weights.sum() > 0:
            final_kwh += weights * np.clip(surplus_kwh / weights.sum(), -1, 1)
    return final_kwh


@dataclass(frozen=True)
class BatteryHour:
    """What one battery did in an hour, given the real signal."""

    stored_mwh: float
    missed_mw: float
    handed_mwh: float
    energy_mw: float  # the energy bid as delivered; positive is charging


def post_process(
    start_mwh: float,
    energy_mw: float,
    regulation_mw: float,
    signal: Signal,
    *,
    need_mwh: float,
    capacity_mwh: float,
    leaving_mwh: float,
    efficiency: float,
) -> BatteryHour:
    """Run the balance, then undo as much regulation as it takes to stay within [need, capacity].

    Only regulation can be undone. If the energy bid alone falls short, leaving cars get less than they need.
    """
    energy_mw = min(max(energy_mw, -start_mwh * efficiency), max(capacity_mwh - start_mwh, 0) / efficiency)
    resting_mwh = start_mwh + (energy_mw * efficiency if energy_mw > 0 else energy_mw / efficiency)
    drift = efficiency * signal.down - signal.up / efficiency
    followed_mwh = resting_mwh + regulation_mw * drift
    stored_mwh = min(max(followed_mwh, min(need_mwh, resting_mwh)), max(capacity_mwh, resting_mwh))
    missed_mw = min(regulation_mw, abs((followed_mwh - stored_mwh) / drift)) if drift else 0.0
    handed_mwh = max(min(need_mwh, stored_mwh), stored_mwh - (capacity_mwh - leaving_mwh))
    return BatteryHour(stored_mwh, missed_mw, handed_mwh, energy_mw)


def _shares(cars: Cars, hours: range) -> VirtualBattery:
    wanted_kwh = np.zeros((len(cars), len(HOURS)))
    last = np.minimum(cars.last_hour, hours[-1])
    wanted_kwh[last[:, None] == HOURS] = cars.wanted_kwh[last >= 0]
    first = np.maximum(cars.first_hour, hours[0])
    return battery_shares(cars, hours, first, cars.arrival_kwh, wanted_kwh, cars.charge_kw[:, None])
