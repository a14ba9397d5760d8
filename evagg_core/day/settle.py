"""Settle an hour, and close a day."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import numpy as np

from evagg_core.clock import DAY, DAY_HOURS, local_time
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
    bid: Bid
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
        day_hours: int = DAY_HOURS,
    ) -> "Departures":
        shortfalls = split_shortfall(cars, final_kwh, due_kwh, settings.efficiency, day_hours)
        return cls(cars, final_kwh, shortfalls, split_rewards(cars, incentive_usd, settings))


def settle_hours(
    outcomes: Sequence[Outcome],
    bids: Mapping[int, Bid],
    actuals: Actuals,
    settings: SiteSettings,
    is_retail: bool = False,
) -> list[Settlement]:
    """Settle the operating hours, and any other in which cars drew power."""
    settlements, signal_caveats = [], Caveat(0)
    for outcome in outcomes:
        hour = outcome.hour
        bid = bids.get(hour) or Bid(hour, "not_bid")
        if bid.awarded_mw:
            # The signal moves the batteries, so doubt about it carries through the rest of the day.
            signal_caveats |= _caveats(actuals, hour, "signal_up", "signal_down")
        if (bid.regulation_mw if is_retail else hour in settings.hours) or abs(outcome.metered_mwh) > 1e-12:
            settlements.append(settle_hour(outcome, bid, actuals, signal_caveats, settings, is_retail))
    return settlements


def settle_hour(
    outcome: Outcome,
    bid: Bid,
    actuals: Actuals,
    signal_caveats: Caveat,
    settings: SiteSettings,
    is_retail: bool,
) -> Settlement:
    hour = min(outcome.hour, DAY_HOURS - 1)
    used = ["rt_lmp"] * (not is_retail) + ["rmccp", "rmpcp", "mileage_ratio"] * bool(bid.awarded_mw)
    credits = None
    if not any(np.isnan(getattr(actuals.prices, name)[hour]) for name in used):
        credits = price_hour(
            actuals.prices,
            hour,
            settings,
            metered_mwh=0.0 if is_retail else outcome.metered_mwh,
            throughput_mwh=outcome.throughput_mwh,
            regulation_mw=bid.awarded_mw,
            score=outcome.score,
        )
    caveats = _caveats(actuals, hour, *used)
    return Settlement(
        outcome,
        bid,
        credits,
        caveats | signal_caveats,
        is_signal_assumed=Caveat.ASSUMED in signal_caveats,
        is_mileage_assumed=Caveat.ASSUMED in caveats,
    )


def day_totals(
    settlements: Sequence[Settlement], left: Departures | None, saved_usd: float
) -> dict[str, Any]:
    """`saved_usd` is what plain charging would have cost beyond what the credits count."""
    credits = [hour.credits for hour in settlements if hour.credits is not None]
    scored = [
        hour.outcome for hour in settlements if hour.credits is not None and hour.outcome.score is not None
    ]
    energy_usd = float(sum(hour.energy_credit_usd for hour in credits))
    regulation_usd = float(sum(hour.capability_credit_usd + hour.performance_credit_usd for hour in credits))
    wear_usd = float(sum(hour.wear_usd for hour in credits))
    rewards_usd = round(float(left.rewards_usd.sum()), 2) if left else 0.0
    return {
        "energy_credit_usd": energy_usd,
        "regulation_credit_usd": regulation_usd,
        "credit_usd": energy_usd + regulation_usd,
        "rewards_usd": rewards_usd,
        "wear_usd": wear_usd,
        "profit_usd": energy_usd + regulation_usd - rewards_usd - wear_usd,
        "value_usd": energy_usd + regulation_usd - rewards_usd - wear_usd + saved_usd,
        "throughput_mwh": float(sum(hour.outcome.throughput_mwh for hour in settlements)),
        "mean_score": float(np.mean([hour.score or 0.0 for hour in scored])) if scored else None,
        "offered_hours": len(scored),
        "replayed_hours": sum(hour.score_method != "hourly" for hour in scored),
        "forfeited_hours": sum(bool(hour.is_forfeited) for hour in credits),
        "unsettled_hours": len(settlements) - len(credits),
        "cars": len(set(left.cars.vehicle_id)) if left else 0,
        "shortfall_kwh": left.shortfalls.avoidable_kwh.sum() if left else 0.0,
        "out_of_reach_kwh": left.shortfalls.out_of_reach_kwh.sum() if left else 0.0,
        "left_early_kwh": left.shortfalls.left_early_kwh.sum() if left else 0.0,
        "is_signal_assumed": any(hour.is_signal_assumed for hour in settlements),
        "is_mileage_assumed": any(hour.is_mileage_assumed for hour in settlements),
    }


def has_closed(day: date, now: datetime, settings: SiteSettings) -> bool:
    """Say whether the wait for a day's missing inputs is over."""
    return now >= local_time(day + DAY) + settings.close_after_days * DAY


def status(is_final: bool, day: date, now: datetime, settings: SiteSettings) -> str:
    if is_final:
        return "final"
    return "estimated" if has_closed(day, now, settings) else "provisional"


def _caveats(actuals: Actuals, hour: int, *series: str) -> Caveat:
    marks = np.bitwise_or.reduce([actuals.caveats[name][hour] for name in series] or [0])
    return Caveat(int(marks))
