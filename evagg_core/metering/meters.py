"""What the meters say of a day's cars, hour by hour. The model fills only what they leave out."""

from dataclasses import replace

import numpy as np
import pandas as pd

from evagg_core.metering.checks import Ratings
from evagg_core.metering.counters import Curve, curve_of, energy_curve
from evagg_core.metering.power import POINT_S, bridged_kw, held_kw, less_counters_kw, steadied_kw
from evagg_core.stays.cars import CarHour, Cars

_EARLY_H = 1 / 60  # a charger may stamp its first reading just before its report's arrival
_REFUSED_H = 40 / 3600  # a car that takes nothing for this long, when it is offered power, has stopped
_SOC_ROUNDING_KWH = 1.0
_COARSEST_READING_H = 0.51  # a coarser meter gives the hour's total, and says nothing of its peak
_TIMES = ["time_h", "energy_kwh", "power_kw"]


class Meters:
    """One day's readings, matched to its stays."""

    def __init__(
        self, readings: pd.DataFrame, cars: Cars, hours: int, has_all_cars: bool, ratings: Ratings
    ) -> None:
        """`readings` are rows of `meters` in time order, with `time_h` counted from the day's midnight.

        With `has_all_cars`, a vehicle that is not among `cars` is one more, and not one of them renamed.
        """
        self._cars, edges_h = cars, np.arange(hours + 1.0)
        self.of_cars = lambda others: Meters(readings, others, hours, has_all_cars, ratings)
        by_vehicle = readings.groupby("vehicle_id", sort=False).indices
        columns = {name: readings[name].to_numpy(float) for name in (*_TIMES, "soc_pct", "offered_kw")}
        self._charger_kw = max(ratings.charger_kw, cars.charge_kw.max(initial=0))
        # The share of the power on offer that each car took; NaN if its charger reports no offers.
        self.uptake, self.has_stopped = np.full(len(cars), np.nan), np.zeros(len(cars), dtype=bool)
        # By car and hour: the energy drawn, the battery's charge, and the share of its time that each covers.
        self._net_kwh, self._held_kwh, self._net_shares, self._held_shares = np.zeros((4, len(cars), hours))
        self._is_exact = np.zeros((len(cars), hours), dtype=bool)
        self._curves: dict[str, list[Curve]] = {}
        self.is_measured = np.zeros(len(cars), dtype=bool)
        for car, name in enumerate(cars.vehicle_id):
            if (rows := by_vehicle.get(name)) is not None:
                later_h = cars.arrival_h[(cars.vehicle_id == name) & (cars.arrival_h > cars.arrival_h[car])]
                times_h = columns["time_h"][rows]
                is_own = (cars.arrival_h[car] - _EARLY_H <= times_h) & (times_h < later_h.min(initial=np.inf))
                # A reading stamped as the stay before ended is that stay's last.
                is_own &= times_h > self._last_end_h(car)
                self._add_car(car, {key: values[rows[is_own]] for key, values in columns.items()}, edges_h)

        self._others_kwh = np.zeros(hours)
        self._others = sorted(set(by_vehicle) - {"", *cars.vehicle_id}) if has_all_cars else []
        for name in self._others:
            own = (columns[key][by_vehicle[name]] for key in _TIMES)
            if curve := energy_curve(*own, self._charger_kw, 0.0):  # type: ignore[call-arg]
                self._others_kwh += np.diff(curve.at(edges_h))
                self._curves[name] = [curve]

        times_h, energy_kwh, power_kw = (columns[key][by_vehicle.get("", [])] for key in _TIMES)
        most_kw = max(cars.charge_kw.sum() + self._charger_kw * len(self._others), ratings.lot_kw)
        self._lot = energy_curve(times_h, energy_kwh, power_kw, most_kw, cars.discharge_kw.sum())
        self._lot_power = curve_of(times_h, power_kw)
        self._lot_by_power = energy_curve(times_h, np.nan * energy_kwh, power_kw, most_kw, most_kw)
        self._powers = {
            name: (columns["time_h"][at], columns["power_kw"][at]) for name, at in by_vehicle.items()
        }
        drawn_kwh = np.abs(self._net_kwh).sum(axis=0) + np.abs(self._others_kwh)
        drawn_kwh += np.abs(np.diff(self._lot.at(edges_h))) if self._lot else 0
        self.busy_hours = np.flatnonzero(drawn_kwh > 1e-9)

    def correct(self, model: CarHour, start_kwh: np.ndarray, hour: int, efficiency: float) -> CarHour:
        """Put what was measured in place of the model's hour, for each car and as far as its readings go."""
        cars, covered = self._cars, self._net_shares[:, hour]
        model_kwh, measured_kwh = model.drawn_kwh - model.fed_kwh, self._net_kwh[:, hour]
        # A car that has been taking less than it was given is not expected to make that up in this hour.
        is_telling = covered * model_kwh > 0.1
        pace = np.divide(measured_kwh, covered * model_kwh, out=np.ones(len(cars)), where=is_telling)
        rest_kwh = (1 - covered) * pace.clip(0, 1) * model_kwh
        # Nor does one that was quicker than the model's even pace go on past its driver's wish.
        is_usual = (covered > 0) & ~model.is_controlled
        to_wish_kwh = ((cars.wanted_kwh - start_kwh) / efficiency - measured_kwh).clip(0)
        net_kwh = measured_kwh + np.where(is_usual, np.minimum(rest_kwh, to_wish_kwh), rest_kwh)

        fed_kwh = np.where(
            net_kwh == model_kwh, model.fed_kwh, np.maximum(model.fed_kwh * (model_kwh > 0), -net_kwh)
        )
        fed_kwh = np.maximum(fed_kwh, np.minimum(model.fed_kwh, model.drawn_kwh))
        energy_kwh = start_kwh + efficiency * (net_kwh + fed_kwh) - fed_kwh / efficiency
        seen = self._held_shares[:, hour]
        unseen_kwh = np.where(covered > 0, efficiency * (net_kwh - measured_kwh), 0)
        unseen_kwh += (np.where(covered > 0, covered, 1) - seen).clip(0) * (energy_kwh - start_kwh)
        energy_kwh = np.where(seen > 0, self._held_kwh[:, hour] + unseen_kwh, energy_kwh)
        return replace(
            model,
            energy_kwh=energy_kwh.clip(0, cars.capacity_kwh),
            drawn_kwh=net_kwh + fed_kwh,
            fed_kwh=fed_kwh,
        )

    def so_far_kwh(self, hour: int) -> np.ndarray:
        """Return what each car has been read to draw in the hour under way; NaN if it has not been read."""
        return np.where(self._net_shares[:, hour] > 0, self._net_kwh[:, hour], np.nan)

    def gains_kwh(self, model: CarHour, start_kwh: np.ndarray, hour: int, efficiency: float) -> np.ndarray:
        """Return two rows: what each battery was given over the measured part of the hour, and took."""
        seen, covered = self._held_shares[:, hour], self._net_shares[:, hour]
        taken_kwh = np.where(
            seen > 0, self._held_kwh[:, hour] - start_kwh, efficiency * self._net_kwh[:, hour]
        )
        given_kwh = (model.energy_kwh - start_kwh) * np.where(seen > 0, seen, covered)
        # Left to itself, even a slow car may get all that it wants, which shows nothing of its pace.
        is_sated = ~model.is_controlled & (model.energy_kwh >= self._cars.wanted_kwh - 1e-6)
        is_telling = (given_kwh > 0.1) & ~(is_sated & (taken_kwh > given_kwh - _SOC_ROUNDING_KWH))
        return np.array([given_kwh, taken_kwh]) * is_telling

    def lot_kwh(self, cars_kwh: float, hour: int) -> tuple[float, bool]:
        """Return the lot's energy in an hour, given its cars' sum, and whether meters alone give it."""
        cars_kwh += self._others_kwh[hour]
        is_here = self._cars.presence_in(hour) > 0
        are_cars_exact = bool(self._is_exact[is_here, hour].all()) and (
            bool(is_here.any()) or hour in list(self.busy_hours)
        )
        if self._lot is None:
            return cars_kwh, are_cars_exact
        ends_h = np.array([hour, hour + 1.0])
        covered = self._lot.covers(ends_h[:1], ends_h[1:])[0]
        is_exact = bool(self._lot.measures(ends_h).all())
        if covered < 1 and are_cars_exact:
            return cars_kwh, True
        return float(np.diff(self._lot.at(ends_h))[0] + (1 - covered) * cars_kwh), is_exact

    def steps_kwh(self, hour: int, model_kwh: np.ndarray, total_kwh: float) -> tuple[np.ndarray, float]:
        """Share an hour's energy among the model's steps, and give the longest time between its readings."""
        count = len(model_kwh)
        read_kwh, step_h = self._between_kwh(hour + np.arange(count + 1) / count) or (model_kwh, np.inf)
        is_fine = step_h <= _COARSEST_READING_H
        read_kwh = read_kwh if is_fine else model_kwh
        read_kwh = read_kwh * np.clip(total_kwh / max(read_kwh.sum(), 1e-9), 0, 1)
        rest_kwh = total_kwh - read_kwh.sum()
        if rest_kwh <= 0 or (is_fine and self._is_exact[self._cars.presence_in(hour) > 0, hour].all()):
            return read_kwh + rest_kwh / count, step_h
        # A gap's energy goes to the lowest steps. On top of those that were read, it would be a peak.
        level_kwh = ((np.sort(read_kwh).cumsum() + rest_kwh) / np.arange(1, count + 1)).min()
        return np.maximum(read_kwh, level_kwh), step_h

    def _between_kwh(self, edges_h: np.ndarray) -> tuple[np.ndarray, float] | None:
        """Return the lot's energy between these moments of an hour, from whatever was read most often.

        With it comes the longest time between those readings.
        """
        ends_h = edges_h[[0, -1]]
        choices = [[lot] for lot in (self._lot, self._lot_by_power) if lot and lot.measures(ends_h).all()]
        cars = [
            curve for own in self._curves.values() for curve in own if curve.covers(ends_h[:1], ends_h[1:])
        ]
        if cars and (not choices or self.is_measured[self._cars.presence_in(int(ends_h[0])) > 0].all()):
            choices.append(cars)
        if not choices:
            return None
        steps_h = [max(curve.step_h(*ends_h) for curve in curves) for curves in choices]
        # Samples of power miss what happens between them, so they must be much finer than a register to win.
        handicaps = [3 if curves[0] is self._lot_by_power else 1 for curves in choices]
        best = np.argmin(np.multiply(steps_h, handicaps))
        return np.sum([np.diff(curve.at(edges_h)) for curve in choices[best]], axis=0), steps_h[best]

    def power_kw(
        self, model: CarHour, hour: int, offering: np.ndarray | None, signal: np.ndarray
    ) -> np.ndarray | None:
        """Return the power of the vehicles `offering`, or of the whole lot, at each sample of the signal.

        With too few readings to score the hour, there is no result.
        """
        cars, times_h = self._cars, hour + np.arange(0, 3600, POINT_S) / 3600
        samples_per_point = len(signal) // len(times_h)
        is_controlled = (
            np.ones(len(cars), dtype=bool) if offering is None else np.isin(cars.vehicle_id, offering)
        )
        is_here = (cars.arrival_h[:, None] <= times_h) & (times_h < cars.left_h[:, None])
        counters: list[Curve] = []
        if self._lot_power and (lot_kw := held_kw(self._lot_power, times_h)) is not None:
            # Cars that charge as usual are on the lot's meter, but are no part of the offer.
            model_kw = (model.drawn_kwh - model.fed_kwh) / cars.presence_in(hour).clip(1e-9)
            names = {
                *cars.vehicle_id[~is_controlled & is_here.any(axis=1)],
                *(self._others if offering is not None else ()),
            }
            for name in sorted(names):
                is_own = cars.vehicle_id == name
                if (own_kw := self._cars_kw(cars.vehicle_id[is_own], is_here[is_own], times_h)) is not None:
                    lot_kw -= own_kw
                elif name in self._curves:
                    counters += self._curves[name]
                else:
                    lot_kw -= model_kw[is_own] @ is_here[is_own]
            read_kw: np.ndarray | None = lot_kw
        else:
            read_kw = self._cars_kw(cars.vehicle_id[is_controlled], is_here[is_controlled], times_h)
        if read_kw is None:
            return None
        total_kw = less_counters_kw(read_kw, times_h, counters)
        whole_kw = bridged_kw(total_kw, signal[::samples_per_point], read_kw)
        return None if whole_kw is None else steadied_kw(whole_kw).repeat(samples_per_point)

    def _cars_kw(self, names: np.ndarray, is_here: np.ndarray, times_h: np.ndarray) -> np.ndarray | None:
        """Add up some cars' own readings of power, if each has enough."""
        total_kw = np.zeros(len(times_h))
        for name, is_own in zip(names, is_here, strict=True):
            if is_own.any():
                power = curve_of(*self._powers[name]) if name in self._powers else None
                if power is None or (own_kw := held_kw(power, times_h[is_own])) is None:
                    return None
                # Gaps in many cars' readings would otherwise leave no point whole.
                is_read = ~np.isnan(own_kw)
                total_kw[is_own] += np.interp(times_h[is_own], times_h[is_own][is_read], own_kw[is_read])
        return total_kw if len(names) else None

    def _last_end_h(self, car: int) -> float:
        cars = self._cars
        is_earlier = (cars.vehicle_id == cars.vehicle_id[car]) & (cars.arrival_h < cars.arrival_h[car])
        return float(cars.left_h[is_earlier].max(initial=-np.inf))

    def _add_car(self, car: int, own: dict[str, np.ndarray], edges_h: np.ndarray) -> None:
        cars, times_h = self._cars, own["time_h"]
        arrival_h, left_h = cars.arrival_h[car], cars.left_h[car]
        spans_h = edges_h.clip(arrival_h, left_h)
        is_here = np.diff(spans_h) > 0
        zero_h = arrival_h if arrival_h > -1 else None
        rating_kw = self._charger_kw, cars.discharge_kw[car]
        if curve := energy_curve(times_h, own["energy_kwh"], own["power_kw"], *rating_kw, zero_h):
            self._curves.setdefault(cars.vehicle_id[car], []).append(curve)
            self._net_kwh[car] = np.diff(curve.at(edges_h))
            self._net_shares[car] = curve.covers(spans_h[:-1], spans_h[1:]) * is_here
            self._is_exact[car] = curve.measures(spans_h)
            if offers := curve_of(times_h, own["offered_kw"]):
                self.uptake[car], self.has_stopped[car] = _uptake(curve, offers, left_h)
        if cars.has_soc[car] and (soc := curve_of(times_h, own["soc_pct"] * cars.capacity_kwh[car] / 100)):
            self._held_kwh[car] = soc.at(spans_h[1:])
            is_read = (soc.times_h[-1] > spans_h[:-1]) & (soc.times_h[0] <= spans_h[1:]) & is_here
            until_h = np.minimum(spans_h[1:], soc.times_h[-1])
            self._held_shares[car] = is_read * (until_h - spans_h[:-1]) / np.diff(spans_h).clip(1e-9)
        self.is_measured[car] = bool(curve) or bool(self._held_shares[car].any())


def _uptake(energy: Curve, offers: Curve, left_h: float) -> tuple[float, bool]:
    """Return the share of its offers that a car took while it drew, and whether it then refused more."""
    times_h, offers_kw = np.append(offers.times_h, max(left_h, offers.times_h[-1])), offers.values
    drew_until_h = energy.times_h[np.argmax(energy.values > energy.values[-1] - 0.01)]
    offered_kwh = offers_kw @ np.diff(times_h.clip(max=drew_until_h))
    taken_kwh = float(np.diff(energy.at(np.array([times_h[0], drew_until_h])))[0])
    since_h = np.diff(times_h.clip(min=drew_until_h))
    has_stopped = (offers_kw > 0) @ since_h >= _REFUSED_H and offers_kw @ since_h > energy.count_kwh
    return min(1.0, taken_kwh / offered_kwh) if offered_kwh > 0.1 else 1.0, bool(has_stopped)
