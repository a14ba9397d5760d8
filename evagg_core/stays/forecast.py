"""Forecast a stay from its card's past stays, the site's, and what its driver declared.

The gateway, the hourly bid and the backtest all use this. A forecast is a set of weighted cases, each a
length of stay and an energy. As the stay goes on, the cases that it has outlived are dropped.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

Basis = Literal["declared", "listed", "history", "default"]

MEMORY_DAYS = 90  # how far back a stay counts
SHORT_KWH = 1.0  # a stay that ends further under plain charging is short
CELL_H, CELLS = 0.25, 56  # the grid of time since plug-in, and of energy as time at full power

_OWN_STAYS, _OWN_HALF_LIFE = 60, 60
_SITE_STAYS, _SITE_WEIGHT = 300, 4.0  # those most like this one, of the latest five times as many
_DEFAULT_SPREAD = 2.0 ** (0.75 * np.indices((5, 5)).reshape(2, -1)[::-1] - 1.5)  # of its length and energy
_DEFAULT_WEIGHTS = np.full(25, 0.1 / 25)
_NEAR_H = 1.0
_DOUBLING_H = 4.0  # a stay at twice the power is as unlike this one as a stay that began this much later
_RISK_H, _SIZE_WEIGHT, _USUAL_KWH = 0.9, 0.75, 7.0
_LACKING_SHARE = 0.25  # the median proves twice too high, as most cars that leave early are nearly full
_RECENT_STAYS, _MAKE_UP_H = 10, 1.0

# The grid's rows are time since plug-in, and its columns time at full power.
_ELAPSED, _CHARGED = np.indices((CELLS, CELLS))
_WAITED, _TAKEN = (_ELAPSED - _CHARGED).clip(0), np.minimum(_ELAPSED, _CHARGED)
_PLACES = _WAITED * CELLS + _TAKEN, _ELAPSED * CELLS + _TAKEN  # no case takes longer than it stays
_BY_START = _WAITED * CELLS + _CHARGED  # where each cell is in a grid whose rows are time spent waiting
_ONWARD = np.triu(np.ones((CELLS, CELLS)))  # as a matrix, it sums each cell with those after it
_DISCOUNTED = _ONWARD * np.exp(-CELL_H * _WAITED.T / _RISK_H)


class PastStays(NamedTuple):
    """Stays that have ended, oldest first."""

    driver_id: np.ndarray  # names or numbers; "" or 0 where the card is unknown
    clock_h: np.ndarray  # the time of arrival, on the site's clock
    stay_h: np.ndarray
    energy_kwh: np.ndarray  # at the plug. For a car that left before it was full, it is an estimate.
    short_chance: np.ndarray  # that it ended short, which a charger cannot know for sure
    declared_h: np.ndarray  # the length of stay that was declared, or NaN
    most_kw: np.ndarray  # NaN where it was not kept

    @classmethod
    def of(cls, rows: Sequence[Sequence[object]]) -> "PastStays":
        columns = zip(*rows, strict=True) if rows else [()] * len(cls._fields)
        kinds = (object, float, float, float, float, float, float)
        return cls(*(np.array(column, kind) for column, kind in zip(columns, kinds, strict=True)))


@dataclass(frozen=True, eq=False)
class StayForecast:
    """The cases of one stay."""

    stay_h: np.ndarray
    energy_kwh: np.ndarray
    weights: np.ndarray
    most_kw: float
    basis: Basis
    default: tuple[float, float]  # the site's settings, for a stay of which nothing else is known
    make_up_h: float = 0.0  # the head start of a driver who was lately left short

    @cached_property
    def latest_start_h(self) -> np.ndarray:
        """By when it should begin to charge, for each cell of time and energy that it may reach.

        Each case that lasts longer and takes more has a latest start: its length, less its time at full
        power. This is their soft minimum, -r log mean exp(-start / r), which leans to the early ones. A case
        whose start has passed counts as due now, or it would outrank all those that can still be served.
        A car that has much left to take starts later, since its risk costs more power to remove.
        """
        cells = _cell(self.stay_h) * CELLS + _cell(self.energy_kwh / self.most_kw)
        weights = self.weights / self.weights.sum()
        by_start, by_stay = (
            np.bincount(each.take(cells), weights, CELLS**2).reshape(CELLS, CELLS) for each in _PLACES
        )
        is_open, later = (_ONWARD @ by_stay @ _ONWARD.T).clip(1e-30), by_start @ _ONWARD.T
        in_time, risk = ((each @ later).take(_BY_START) for each in (_ONWARD, _DISCOUNTED))
        risk = (risk + (is_open - in_time).clip(0)) / is_open
        left_h = CELL_H * ((_ONWARD @ (by_stay * _CHARGED) @ _ONWARD.T) / is_open - _CHARGED + 0.5)
        size = left_h.clip(CELL_H / 2) * self.most_kw / _USUAL_KWH
        soft_h = _RISK_H * (_SIZE_WEIGHT * np.log(size) - np.log(risk.clip(1e-30)))
        if self.basis == "default":  # with no past stay to go by, the car that has had least goes first
            return (CELL_H * _ELAPSED + soft_h[0, 0]).astype(np.float32)
        # A stay that has outlived every case may end at any time.
        return (CELL_H * _WAITED + soft_h * (is_open > 1e-30) - self.make_up_h).astype(np.float32)

    def case(self, share: float, elapsed_h: float, taken_kwh: float) -> tuple[float, float]:
        """Return the length and energy of the case at this quantile of slack, among those still open."""
        is_open = (self.stay_h > elapsed_h) & (self.energy_kwh > taken_kwh)
        if not len(places := self._by_slack[is_open[self._by_slack]]):
            return elapsed_h + 1, taken_kwh + self.most_kw / 2
        chosen = self._at_share(places, share)
        return self.stay_h[chosen], self.energy_kwh[chosen]

    def needed_kwh(self, taken_kwh: float, share: float = 0.5) -> float:
        """Return a quantile of what a car needs in all, if it has taken this much and is not yet full."""
        if not len(places := self._by_energy[self.energy_kwh[self._by_energy] > taken_kwh]):
            return taken_kwh + self.most_kw / 2
        return float(self.energy_kwh[self._at_share(places, share)])

    def ended_after(self, stay_h: float) -> "StayForecast":
        """Return the forecast once the stay's length is known. Short stays tend to need less."""
        return replace(self, weights=self.weights / (1 + ((self.stay_h - stay_h) / _NEAR_H) ** 2) ** 2)

    def lacking_kwh(self, taken_kwh: float, withheld_kwh: float) -> float:
        """Estimate how far under plain charging a car was, if it left before it was full."""
        return max(0.0, min(self.needed_kwh(taken_kwh, _LACKING_SHARE) - taken_kwh, withheld_kwh))

    def short_chance(self, taken_kwh: float, lacking_kwh: float) -> float:
        """Return the chance that a car with that estimate was in truth short."""
        more, much_more = (self.weights[self.energy_kwh > taken_kwh + kwh].sum() for kwh in (0, SHORT_KWH))
        return float(much_more / more if more else 1.0) * (lacking_kwh > SHORT_KWH)

    def wish(
        self, service_level: float, elapsed_h: float = 0.0, taken_kwh: float = 0.0
    ) -> tuple[float, float]:
        """Return one length and one energy to plan on: a start by then is in time for this share of cases."""
        if self.basis == "default" and elapsed_h < self.default[0] and taken_kwh < self.default[1]:
            return self.default
        stay_h, energy_kwh = self.case(1 - service_level, elapsed_h, taken_kwh)
        needed_kwh = self.needed_kwh(taken_kwh)
        least_h = elapsed_h + (needed_kwh - taken_kwh) / self.most_kw
        return max(least_h, stay_h + (needed_kwh - energy_kwh) / self.most_kw), needed_kwh

    @cached_property
    def _by_slack(self) -> np.ndarray:
        return np.argsort(self.stay_h - self.energy_kwh / self.most_kw, kind="stable")

    @cached_property
    def _by_energy(self) -> np.ndarray:
        return np.argsort(self.energy_kwh)

    def _at_share(self, places: np.ndarray, share: float) -> int:
        """Return the index of the case at a weighted quantile. `places` lists cases in sorted order."""
        running = self.weights[places].cumsum()
        return int(places.take(running.searchsorted(share * running[-1]), mode="clip"))


def forecast_stay(
    past: PastStays,
    driver_id: str | int,
    clock_h: float,
    most_kw: float,
    default: tuple[float, float],
    declared: tuple[float, float] = (np.nan, np.nan),
) -> StayForecast:
    """`default` and `declared` are each a length of stay and an energy."""
    own = np.flatnonzero(past.driver_id == driver_id)[-_OWN_STAYS:] if driver_id else np.zeros(0, int)
    latest = slice(None, -1 - 5 * _SITE_STAYS, -1)
    later_h = clock_h - np.concatenate([past.clock_h[own], past.clock_h[latest]])
    later_h -= 24 * np.round(later_h / 24)
    # Of the site's latest stays, take those nearest in time of day and in power; on a tie, the newer.
    doublings = np.log2(past.most_kw[latest] / most_kw)
    apart_h = np.sqrt(later_h[len(own) :] ** 2 + np.fmax((_DOUBLING_H * doublings) ** 2, 0))
    nearest = _least(apart_h, _SITE_STAYS)
    site = len(past.clock_h) - 1 - nearest
    own_nearness, site_nearness = (
        1 / (1 + (each / _NEAR_H) ** 2) for each in (later_h[: len(own)], apart_h[nearest])
    )
    own_weights = own_nearness * 0.5 ** (np.arange(len(own))[::-1] / _OWN_HALF_LIFE)
    site_weights = site_nearness**2 * _SITE_WEIGHT / max(len(site), _SITE_WEIGHT)
    chosen = np.concatenate([own, site])
    default_h, default_kwh = np.array(default)[:, None] * _DEFAULT_SPREAD
    stay_h = np.maximum(np.concatenate([past.stay_h[chosen], default_h]), CELL_H)
    energy_kwh = np.concatenate([past.energy_kwh[chosen], default_kwh])
    weights = np.concatenate([own_weights, site_weights, _DEFAULT_WEIGHTS])
    if not np.isnan(declared_h := declared[0]):
        # Drivers misjudge their stay much as they, and others, have done before.
        errors_h = np.append(
            past.stay_h[chosen] - past.declared_h[chosen], (default_h / default[0] - 1) * declared_h / 2
        )
        has_error = ~np.isnan(errors_h)
        stay_h = np.append(stay_h, (declared_h + errors_h[has_error]).clip(CELL_H))
        energy_kwh, weights = (np.append(each, each[has_error]) for each in (energy_kwh, weights))
    energy_kwh = np.minimum(energy_kwh, most_kw * stay_h)
    basis: Basis = "declared" if not np.isnan(declared).all() else "history" if len(chosen) else "default"
    make_up_h = _MAKE_UP_H * past.short_chance[own[-_RECENT_STAYS:]].sum()
    return StayForecast(stay_h, energy_kwh, weights, most_kw, basis, default, float(make_up_h))


def slack_h(
    latest_start_h: np.ndarray, which: np.ndarray, elapsed_h: np.ndarray, charged_h: np.ndarray
) -> np.ndarray:
    """Return how long cars can wait. `which` is each one's place in a stack of `latest_start_h` tables."""
    cells = (which * CELLS + _cell(elapsed_h)) * CELLS + _cell(charged_h)
    return latest_start_h.ravel()[cells] + charged_h - elapsed_h


def _cell(hours: np.ndarray) -> np.ndarray:
    # Steps at full power end on a cell's edge, where rounding must not choose the side.
    return np.minimum((np.maximum(hours, 0) / CELL_H + 1e-6).astype(np.intp), CELLS - 1)


def _least(values: np.ndarray, count: int) -> np.ndarray:
    """Return the places of the `count` least values, in order, and the earliest first on a tie."""
    places = np.flatnonzero(values <= np.sort(values)[:count].max(initial=0))
    return places[np.argsort(values[places], kind="stable")[:count]]
