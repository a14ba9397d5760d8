"""Forecast the market's series over an operating day, from what was known."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from typing import Self

import numpy as np

from evagg_core.clock import DAY_HOURS
from evagg_core.forecast import sarima
from evagg_core.forecast.past import Past, price_age_hours, two_way_name
from evagg_core.market.actuals import past_signals
from evagg_core.market.history import PRICES, SPLIT_PRICES, DayPrices, MarketHistory, Signal
from evagg_core.settings import SiteSettings

Fits = Mapping[str, sarima.Fit]

_SETTLED_HOURS_BEFORE_END = 36  # noon the day before: all of a day's decisions know the hours before it


@dataclass(frozen=True)
class Forecast:
    """All that a decision may use of the market. In `prices`, hours already known hold actual values."""

    day: date
    made_at: datetime
    prices: DayPrices
    past_signals: tuple[Signal, ...] = ()
    price_age_hours: float = 0.0
    fits: Fits = field(default_factory=dict)
    methods: Mapping[str, str] = field(default_factory=dict)
    bases: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    absence: str = ""  # why there is no forecast, where one was wanted
    # Equally likely misses of an hour's mean signal, down less up. With none, it is taken as forecast.
    drift_errors: np.ndarray = field(default_factory=lambda: np.zeros(0))
    scenarios: np.ndarray | None = None  # (scenario, operating hour): factors on regulation pay

    @property
    def signals(self) -> tuple[Signal, ...]:
        """As they were for past hours, and as forecast for the rest."""
        past, prices = len(self.past_signals), self.prices
        ahead = zip(prices.signal_up[past:], prices.signal_down[past:], strict=True)
        return (*self.past_signals, *(Signal(*means, is_split=prices.products > 1) for means in ahead))

    def lack(self, settings: SiteSettings) -> str:
        """Return why nothing can be offered on this forecast, or ""."""
        if self.price_age_hours > settings.stale_after_hours:
            return f"prices are {self.price_age_hours:.0f} hours old"
        return self.absence

    def with_prices(self, method: str, **series: np.ndarray) -> Self:
        """Return a copy with these series, each of 24 hours, recorded as forecast by `method`."""
        series = {name: np.array(values, dtype=float) for name, values in series.items()}
        for name, values in series.items():
            if values.shape != (DAY_HOURS,) or not np.isfinite(values).all():
                raise ValueError(f"{name} must be {DAY_HOURS} finite numbers")
        pay_bases = {self.bases.get(name) for name in ("rmccp", "rmpcp", "mileage_ratio")}
        pay_basis = next((weakest for weakest in ("assumed", "bridged") if weakest in pay_bases), "observed")
        return replace(
            self,
            prices=replace(self.prices, **series),
            methods={**self.methods, **dict.fromkeys(series, method)},
            bases={**dict.fromkeys(series, pay_basis), **self.bases},
        )


def fit_all(pasts: Mapping[str, Past], settings: SiteSettings) -> Fits:
    window = settings.window_days * DAY_HOURS
    return {
        name: sarima.fit(past.values[-window:], settings.order(two_way_name(name)), settings.fit_method)
        for name, past in pasts.items()
    }


def sarima_forecast(
    history: MarketHistory, pasts: Mapping[str, Past], fits: Fits, settings: SiteSettings
) -> Forecast:
    # Fits that were made before regulation was split lack its series.
    fits = {**fits, **fit_all({name: past for name, past in pasts.items() if name not in fits}, settings)}
    values, methods = {}, {}
    for name, past in pasts.items():
        ahead, is_sarima = _forecast(history, past, fits[name], settings)
        values[name] = np.append(past.values[-DAY_HOURS:], ahead)[-DAY_HOURS:]
        methods[name] = "sarima" if is_sarima else "seasonal_mean"
        if name != "rt_lmp":
            values[name] = values[name].clip(0, 1 if name.startswith("signal") else None)
    for name in ("rmccp", "rmpcp") if history.split_prices else ():
        values[name] = values[f"{name}_up"] + values[f"{name}_down"]
    return Forecast(
        history.day,
        history.moment,
        DayPrices(**values),
        past_signals(history, settings),
        price_age_hours(history),
        fits,
        methods,
        {name: past.basis for name, past in pasts.items()},
        _notes(history, pasts, methods),
    )


def _forecast(
    history: MarketHistory, past: Past, model: sarima.Fit, settings: SiteSettings
) -> tuple[np.ndarray, bool]:
    if past.end == history.length:
        return np.zeros(0), model.params is not None
    settled = max(min(past.end, history.length - _SETTLED_HOURS_BEFORE_END) - past.start, DAY_HOURS)
    skipped = max(0, settled - settings.window_days * DAY_HOURS)
    return sarima.forecast(model, past.values[skipped:], history.length - past.end, settled - skipped)


def _notes(history: MarketHistory, pasts: Mapping[str, Past], methods: Mapping[str, str]) -> tuple[str, ...]:
    notes = []
    for name, past in pasts.items():
        age_days = (history.elapsed - past.end) / DAY_HOURS
        if past.basis == "assumed":
            notes.append(f"{name} is a stand-in")
        elif age_days >= 1 and name not in SPLIT_PRICES:
            notes.append(f"{name} is {age_days:.{1 if name in PRICES else 0}f} days old")
        # A split market need not pay for mileage, and then there is nothing to forecast.
        is_unpaid = history.split_prices and name.startswith("rmpcp") and not past.values.any()
        if methods[name] == "seasonal_mean" and not is_unpaid:
            notes.append(f"{name} fell back to its seasonal mean")
    return tuple(notes)
