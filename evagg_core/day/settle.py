"""Settle an hour, and close a day."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime

import numpy as np

from evagg_core.clock import DAY, local_time
from evagg_core.fleet.cars import Cars
from evagg_core.fleet.drivers import Shortfalls, split_rewards, split_shortfall
from evagg_core.fleet.lot import Bid, Outcome
from evagg_core.market.actuals import Actuals
from evagg_core.market.credits import Credits, price_hour
from evagg_core.market.history import Caveat
from evagg_core.settings import SiteSettings

CORRECTION_DAYS = 90  # how long a closed day is watched for corrections

_WAITING = Caveat.UNVERIFIED | Caveat.INCOMPLETE | Caveat.ASSUMED


@dataclass(frozen=True)
class Settlement:
    outcome: Outcome
    regulation_mw: float
    credits: Credits | None  # None while a price is missing: none is ever invented
    caveats: Caveat
    is_signal_assumed: bool
    is_mileage_assumed: bool

    @property
    def is_final(self) -> bool:
        return self.credits is not None and not self.caveats & _WAITING


@dataclass(frozen=True)
class Departures:
    cars: Cars
    final_kwh: np.ndarray
    shortfalls: Shortfalls
    rewards_usd: np.ndarray

    @classmethod
    def of(
        cls,
        cars: Cars,
        final_kwh: np.ndarray,
        due_kwh: np.ndarray,
        incentive_usd: float,
        settings: SiteSettings,
    ) -> "Departures":
        shortfalls = split_shortfall(cars, final_kwh, due_kwh, settings.efficiency)
        return cls(cars, final_kwh, shortfalls, split_rewards(cars, incentive_usd, settings))


def settle_hours(
    outcomes: Sequence[Outcome], bids: Mapping[int, Bid], actuals: Actuals, settings: SiteSettings
) -> list[Settlement]:
    """Settle the operating hours, and any other in which cars drew power."""
    settlements, signal_caveats = [], Caveat(0)
    for outcome in outcomes:
        hour = outcome.hour
        regulation_mw = bids[hour].regulation_mw if hour in bids else 0.0
        if regulation_mw:
            # The signal moves the batteries, so doubt about it carries through the rest of the day.
            signal_caveats |= _caveats(actuals, hour, "signal_up", "signal_down")
        if hour in settings.hours or outcome.metered_mwh > 1e-12:
            settlements.append(settle_hour(outcome, regulation_mw, actuals, signal_caveats, settings))
    return settlements


def settle_hour(
    outcome: Outcome, regulation_mw: float, actuals: Actuals, signal_caveats: Caveat, settings: SiteSettings
) -> Settlement:
    hour = outcome.hour
    used = ("rt_lmp", "rmccp", "rmpcp", "mileage_ratio") if regulation_mw else ("rt_lmp",)
    credits = None
    if not any(np.isnan(getattr(actuals.prices, name)[hour]) for name in used):
        credits = price_hour(
            actuals.prices,
            hour,
            settings,
            metered_mwh=outcome.metered_mwh,
            throughput_mwh=outcome.throughput_mwh,
            regulation_mw=regulation_mw,
            score=outcome.score,
        )
    caveats = _caveats(actuals, hour, *used)
    return Settlement(
        outcome,
        regulation_mw,
        credits,
        caveats | signal_caveats,
        is_signal_assumed=Caveat.ASSUMED in signal_caveats,
        is_mileage_assumed=Caveat.ASSUMED in caveats,
    )


def has_closed(day: date, now: datetime, settings: SiteSettings) -> bool:
    """Say whether the wait for a day's missing inputs is over."""
    return now >= local_time(day + DAY) + settings.close_after_days * DAY


def status(is_final: bool, day: date, now: datetime, settings: SiteSettings) -> str:
    if is_final:
        return "final"
    return "estimated" if has_closed(day, now, settings) else "provisional"


def _caveats(actuals: Actuals, hour: int, *series: str) -> Caveat:
    marks = np.bitwise_or.reduce([actuals.caveats[name][hour] for name in series])
    return Caveat(int(marks))
