"""A day's market as it turned out, so far as that is known."""

from dataclasses import dataclass, replace

import numpy as np

from evagg_core.clock import DAY_HOURS
from evagg_core.market import stand_in
from evagg_core.market.history import SERIES, SPLIT_PRICES, Caveat, DayPrices, MarketHistory, Signal
from evagg_core.market.rules import rules_of
from evagg_core.settings import SiteSettings
from evagg_core.text import digest


@dataclass(frozen=True)
class Actuals:
    """A day's values so far. Missing prices stay NaN; a missing signal or ratio is a marked stand-in."""

    prices: DayPrices
    caveats: dict[str, np.ndarray]
    signals: tuple[Signal, ...]

    @classmethod
    def of(cls, history: MarketHistory, settings: SiteSettings) -> "Actuals":
        values = {name: history.values[name][-DAY_HOURS:] for name in (*SERIES, *history.split_prices)}
        caveats: dict[str, np.ndarray] = {name: history.caveats[name][-DAY_HOURS:] for name in SERIES}
        midnight = history.first_hour + history.length - DAY_HOURS
        for name in stand_in.SERIES:
            if (is_missing := np.isnan(values[name])).any():
                drawn = stand_in.stand_in(name, midnight, DAY_HOURS, settings.seed, history.day)
                values[name] = np.where(is_missing, drawn, values[name])
                caveats[name] = np.where(is_missing, int(Caveat.ASSUMED), caveats[name])
        prices, replayed = DayPrices(**values), settings.hours if rules_of(settings).has_single_cars else ()
        signals = tuple(
            Signal(up, down, history.samples(hour) if hour in replayed else None, prices.is_split(hour))
            for hour, (up, down) in enumerate(zip(prices.signal_up, prices.signal_down, strict=True))
        )
        return cls(prices, caveats, signals)

    @classmethod
    def hourly(cls, history: MarketHistory, settings: SiteSettings) -> "Actuals":
        """Leave out the signal's samples, which are slow to read."""
        return cls.of(replace(history, samples=lambda _: None), settings)

    @property
    def inputs_id(self) -> str:
        names = (*SERIES, *SPLIT_PRICES) if self.prices.products > 1 else SERIES
        values = (getattr(self.prices, name).tobytes() for name in names)
        return digest(*values, *(marks.tobytes() for marks in self.caveats.values()))


def past_signals(history: MarketHistory, settings: SiteSettings) -> tuple[Signal, ...]:
    """Return the signal in those of the day's hours that count as past."""
    return Actuals.of(history, settings).signals[: max(0, history.elapsed - history.length + DAY_HOURS)]
