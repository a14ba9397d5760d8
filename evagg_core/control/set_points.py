"""The control for PJM's rules: single cars, each with its own floor and set-point."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from evagg_core.bidding.battery import VirtualBattery, battery_shares, summed
from evagg_core.bidding.bounds import Bound
from evagg_core.bidding.coefficients import Coefficients
from evagg_core.bidding.limits import Limits, make_limits
from evagg_core.control.base import Bidder, Control, Sight, seen_lot
from evagg_core.control.bid import Bid
from evagg_core.control.caution import Caution
from evagg_core.control.dispatch import Flexibility, dispatch, find_flexibility, grant_power_kw
from evagg_core.control.follow import follow
from evagg_core.control.lot import Lot, Outcome
from evagg_core.control.outcome import as_measured, cleared_signal, hour_outcome
from evagg_core.control.promise import Promise, make_promise
from evagg_core.market.history import Signal
from evagg_core.market.rules import offer_mw
from evagg_core.settings import SiteSettings
from evagg_core.stays.cars import HOURS, Cars
from evagg_core.stays.reported import carry_in
from evagg_core.stays.wiring import Total, Wiring


@dataclass(eq=False)
class SetPointLot(Lot[Outcome]):
    """Each car that is there for a whole hour gets a base point and a share of the regulation."""

    caution: Caution | None = None  # for a bid: what meters have shown of each car's pace

    has_set_points = True

    @cached_property
    def hours(self) -> range:
        busy = self.meters.busy_hours if self.meters else np.zeros(0)
        first = np.min([self.settings.first_hour, *self.cars.arrival_h, *busy]).clip(0)
        end = np.ceil(np.max([self.settings.hours.stop, *self.cars.left_h, *(busy + 1)])).clip(max=len(HOURS))
        return range(int(first), int(end))

    @cached_property
    def _promises(self) -> dict[int, Promise]:
        return {}

    def due_kwh(self, outcomes: Sequence[Outcome]) -> np.ndarray:
        promise = self.promise(len(HOURS))
        due_kwh = np.where(self.cars.left_h > len(HOURS), promise.floors_kwh[:, -1], promise.plain_kwh[:, -1])
        return as_measured(due_kwh, self, outcomes)

    @property
    def plain_mwh(self) -> np.ndarray:
        # Plain charging would have left none of yesterday's for today.
        plain = replace(self, cars=carry_in(self.cars, self.day, {}, self.settings.efficiency))
        gains_kwh = np.diff(plain.promise(len(HOURS)).plain_kwh, prepend=plain.cars.arrival_kwh[:, None])
        return gains_kwh.sum(axis=0) / self.settings.efficiency / 1000

    def _advance(self, energy_kwh: np.ndarray, bid: Bid, signal: Signal) -> Outcome:
        cars, hour, promise = self.cars, bid.hour, self.promise(bid.hour)
        cleared = cleared_signal(signal, bid)
        done = follow(cars, promise, energy_kwh, hour, bid.set_points, cleared, self.settings_at(hour))
        return hour_outcome(self, bid, signal, energy_kwh, done, promise.floors_kwh[:, hour])

    def flexibility(self, hour: int, energy_kwh: np.ndarray) -> Flexibility:
        promise, settings = self.promise(hour), self.settings_at(hour)
        return find_flexibility(self.cars, promise, energy_kwh, hour, settings, self.caution)

    def promise(self, hour: int) -> Promise:
        """Return the promise as it stood for an hour. A lower limit makes a new one from then on."""
        since = max((each for each in self.limits if each <= hour), default=-1)
        if since not in self._promises:
            circuits = [self.settings_at(min(each, since)).all_circuits() for each in range(len(HOURS))]
            wirings = {each: Wiring.of(each, self.cars.charger_id) for each in set(circuits)}
            promise = partial(
                make_promise,
                efficiency=self.settings.efficiency,
                wirings=[wirings[each] for each in circuits],
                is_certain=self.is_certain,
                caution=self.caution,
            )
            self._promises[since] = real = promise(self.cars)
            if not self.cars.is_sure.all():  # floors can rest only on what is planned, until the car is full
                floors_kwh = np.minimum(
                    promise(self.cars.as_planned()).floors_kwh, self.cars.capacity_kwh[:, None]
                )
                self._promises[since] = replace(real, floors_kwh=floors_kwh)
        return self._promises[since]


class SetPointControl(Control):
    """A set-point for each car in each operating hour. The bid is their sum."""

    lot = SetPointLot

    def by_level(self, cars: Cars, total: Total, products: int) -> tuple[Limits, np.ndarray]:
        settings = self.settings
        # Steps add up only without the circuits, so here they bound the sums instead.
        promise = make_promise(cars, settings.efficiency)
        first = np.maximum(cars.first_hour, settings.first_hour)
        last = np.minimum(cars.last_hour, settings.last_hour)
        entry_kwh = _energy_before(cars, promise.plain_kwh, first)
        shares = _shares(cars, settings, first, entry_kwh, promise.floors_kwh)

        is_in = (first <= last)[:, None]
        exit_kwh = shares.need_mwh.sum(axis=1, keepdims=True) * 1000
        gains_kwh = settings.efficiency * cars.charge_kw[:, None] * cars.presence * (last[:, None] < HOURS)
        topped_up_kwh = np.minimum(gains_kwh.cumsum(axis=1), (cars.wanted_kwh[:, None] - exit_kwh).clip(0))
        plain_kwh = np.diff(promise.plain_kwh, prepend=cars.arrival_kwh[:, None])
        around_kwh = plain_kwh * (first[:, None] > HOURS) + np.diff(topped_up_kwh, prepend=0)
        outside_mwh = np.where(is_in, around_kwh, plain_kwh) / settings.efficiency / 1000
        battery = summed(shares, cars.charger_id, settings, total, outside_mwh[:, settings.hours])
        limits = make_limits(_offerable(battery, settings, products), self.stance.margin, settings.efficiency)
        return limits, total(outside_mwh)

    def bidder(self, sight: Sight, hour: int) -> Bidder[SetPointLot]:
        actual, bids, signals = sight.today
        so_far = [] if actual.cars.is_sure.all() else actual.run(bids, signals, until=int(sight.now_h))
        lot = seen_lot(sight, actual.held_kwh(so_far))
        assert isinstance(lot, SetPointLot)
        outcomes = lot.run(bids, signals, until=hour)
        if lot.meters:
            lot = replace(lot, caution=Caution.of(lot.meters.is_measured, lot.gains_kwh(outcomes)))
        return _SetPointBidder(self, lot, hour, sight.recent, energy_kwh=lot.held_kwh(outcomes))


@dataclass(frozen=True, eq=False, kw_only=True)
class _SetPointBidder(Bidder[SetPointLot]):
    energy_kwh: np.ndarray

    def bid(self, coefficients: Coefficients, most_mw: np.ndarray) -> Bid:
        lot, hour, settings, products = self.lot, self.hour, self.lot.settings, coefficients.products

        def power_mw(limited: SiteSettings) -> list[float]:
            own = lot.under(limited).flexibility(hour, self.energy_kwh)
            most_offer_mw = float(offer_mw(own.most_mean_kw(products) / 1000, settings, products))
            return [own.charge_kw.sum() / 1000, own.discharge_kw.sum() / 1000, most_offer_mw]

        flexibility = lot.flexibility(hour, self.energy_kwh)
        bid = self._first_step(self._battery(flexibility, products), coefficients, most_mw, power_mw)
        bounds, offers_mw = bid.bounds, bid.offers_mw[:products]
        # Where the model wants all that the cars can carry, they know better how that divides.
        # A share of a pool's offer is to be met in full.
        is_all = any(each.rule == "offer" for each in bounds)
        aims_mw = np.where(is_all | np.isfinite(most_mw), most_mw, offers_mw)
        points, unrounded_kw = dispatch(flexibility, bid.energy_mw, offers_mw, aims_mw, settings)
        offered_mw = offer_mw(points.shares_kw.sum(axis=1) / 1000, settings)
        if is_all and products == 1:
            unrounded_kw = np.array([flexibility.most_mean_kw(1)])
        rules = ("offer_step",) if products == 1 else ("up_offer_step", "down_offer_step")
        for rule, kw, mw in zip(rules, unrounded_kw, offered_mw[:products], strict=True):
            if kw >= 1000 * mw + 1:
                bounds += (Bound(rule, "market", kw),)
        energy_mw = float(points.base_kw.sum()) / 1000
        return Bid(hour, "bid", energy_mw, offered_mw, points, bid.yielded, bounds=bounds)

    def charge_only(self, coefficients: Coefficients) -> Bid:
        lot, hour, cars = self.lot, self.hour, self.lot.cars
        nobody = np.zeros(len(cars), dtype=bool)
        usual_kw = grant_power_kw(
            cars, lot.promise(hour), self.energy_kwh, hour, nobody, cars.charge_kw, lot.settings_at(hour)
        )
        # No set-points: chargers that have none charge as usual, from the energy that they really hold.
        return Bid(hour, "charge_only", float(usual_kw[cars.is_usable(hour) & cars.is_seen].sum()) / 1000)

    def _battery(self, flexibility: Flexibility, products: int) -> VirtualBattery:
        lot, hour, energy_kwh = self.lot, self.hour, self.energy_kwh
        cars, settings, plain_kwh = lot.cars, lot.settings_at(hour), lot.promise(hour).plain_kwh
        first = np.maximum(cars.first_hour, hour + ~cars.is_seen)
        entry_kwh = np.where(first == hour, energy_kwh, _energy_before(cars, plain_kwh, first))
        shares = _shares(cars, settings, first, entry_kwh, lot.promise(hour).floors_kwh)
        waiting_kwh = np.diff(plain_kwh, prepend=cars.arrival_kwh[:, None]) * (first[:, None] > HOURS)
        waiting_mw = waiting_kwh[:, settings.hours] / settings.efficiency / 1000
        if lot.caution:
            shares = replace(shares, regulation_mw=shares.regulation_mw * lot.caution.uptake[:, None])
        battery = summed(shares, cars.charger_id, settings, other_mw=waiting_mw)
        battery = _offerable(battery, settings, products)

        # For the coming hour, each car's own state says what it can really give.
        at = hour - settings.first_hour
        battery.charge_mw[at] = flexibility.charge_kw.sum() / 1000
        battery.regulation_mw[at] = offer_mw(flexibility.most_mean_kw(products) / 1000, settings, products)
        return battery


def _offerable(battery: VirtualBattery, settings: SiteSettings, products: int) -> VirtualBattery:
    """Apply PJM's least offer."""
    swing_mw = np.minimum(battery.regulation_mw, (battery.charge_mw + battery.discharge_mw) / 2)
    return replace(battery, regulation_mw=offer_mw(swing_mw, settings, products))


def _shares(
    cars: Cars, settings: SiteSettings, first: np.ndarray, entry_kwh: np.ndarray, floors_kwh: np.ndarray
) -> VirtualBattery:
    """Return each car's part in the battery, with floors that it can reach and the swing that it can hold."""
    hours_in = (HOURS + 1 - first[:, None]).clip(0)
    lowest_kwh = entry_kwh[:, None] - hours_in * cars.discharge_kw[:, None] / settings.efficiency
    highest_kwh = entry_kwh[:, None] + hours_in * cars.charge_kw[:, None] * settings.efficiency
    lowest_kwh = np.maximum(lowest_kwh, np.minimum(cars.floor_kwh, entry_kwh)[:, None])
    floors_kwh = floors_kwh.clip(lowest_kwh, highest_kwh)
    swing_kw = np.minimum(cars.charge_kw, (cars.charge_kw + cars.discharge_kw) / 2)[:, None]
    band_kwh = (cars.capacity_kwh[:, None] - floors_kwh).clip(0)
    regulation_kw = np.minimum(swing_kw, band_kwh / max(2 * settings.headroom_hours, 1e-9))
    return battery_shares(cars, settings.hours, first, entry_kwh, floors_kwh, regulation_kw)


def _energy_before(cars: Cars, energies_kwh: np.ndarray, hour: np.ndarray) -> np.ndarray:
    """Return each car's energy at the start of its own `hour`, from energies at the hours' ends."""
    starts_kwh = np.column_stack([cars.arrival_kwh, energies_kwh])
    return starts_kwh[np.arange(len(cars)), hour.clip(0, len(HOURS))]
