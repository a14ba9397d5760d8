"""The market as a decision sees it, and as a settlement does."""

from dataclasses import dataclass
from datetime import date, datetime

import numpy as np

from evagg_core.forecast.adaptive import adapt
from evagg_core.forecast.outlook import SERIES, Fits, Outlook, sarima_outlook
from evagg_core.known import DAY_HOURS, Caveat, DayPrices, Known, Signal
from evagg_core.operation.desk import digest
from evagg_core.pjm import stand_in
from evagg_core.settings import Terms

_FORECAST_TERMS = {
    "node",
    "rules",
    "gate_minutes",
    "orders",
    "fit_method",
    "window_days",
    "refit_days",
    "seed",
    "first_hour",
    "last_hour",
}


@dataclass(frozen=True)
class Actuals:
    """A day's values so far. Missing prices stay NaN; a missing signal or ratio is a marked stand-in."""

    prices: DayPrices
    caveats: dict[str, np.ndarray]
    signals: tuple[Signal, ...]

    @classmethod
    def of(cls, known: Known, terms: Terms) -> "Actuals":
        values: dict[str, np.ndarray] = {name: known.values[name][-DAY_HOURS:] for name in SERIES}
        caveats: dict[str, np.ndarray] = {name: known.caveats[name][-DAY_HOURS:] for name in SERIES}
        midnight = known.first_hour + known.length - DAY_HOURS
        for name in stand_in.SERIES:
            if (is_missing := np.isnan(values[name])).any():
                drawn = stand_in.stand_in(name, midnight, DAY_HOURS, terms.seed, known.day)
                values[name] = np.where(is_missing, drawn, values[name])
                caveats[name] = np.where(is_missing, int(Caveat.ASSUMED), caveats[name])
        is_replayed = terms.rules == "pjm"
        signals = tuple(
            Signal(up, down, known.samples(hour) if is_replayed and hour in terms.hours else None)
            for hour, (up, down) in enumerate(zip(values["signal_up"], values["signal_down"], strict=True))
        )
        return cls(DayPrices(**values), caveats, signals)

    @property
    def inputs_id(self) -> str:
        values = (getattr(self.prices, name).tobytes() for name in SERIES)
        return digest(*values, *(marks.tobytes() for marks in self.caveats.values()))


@dataclass(frozen=True)
class View:
    """All that a decision may use."""

    day: date
    moment: datetime
    outlook: Outlook
    signals: tuple[Signal, ...]  # as they were for past hours, and as forecast for the rest


def make_view(known: Known, fits: Fits, terms: Terms) -> View:
    outlook = sarima_outlook(known, fits, terms)
    if terms.policy == "adaptive":
        outlook = adapt(outlook, known, fits, terms)
    past = max(0, known.elapsed - known.length + DAY_HOURS)
    expected = map(Signal, outlook.prices.signal_up[past:], outlook.prices.signal_down[past:])
    return View(known.day, known.moment, outlook, (*Actuals.of(known, terms).signals[:past], *expected))


def forecast_id(terms: Terms) -> str:
    """Name what forecasts depend on. Sites that agree on it can share them."""
    return digest(terms.model_dump_json(include=_FORECAST_TERMS), terms.policy == "adaptive")
