"""Settle the hours of a day that have ended, and total the day once it is over."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any

import numpy as np

from evagg_core.clock import DAY_HOURS, HOUR, hours_behind, hours_in, local_time
from evagg_core.control.bid import Bid
from evagg_core.control.lot import Outcome, Steps
from evagg_core.control.one_battery import shared_out_kwh
from evagg_core.control.outcome import as_measured
from evagg_core.day.departures import Departures, split_shortfall
from evagg_core.day.perfect import PerfectDay, perfect_day
from evagg_core.day.site import SiteDay
from evagg_core.errors import SolverError
from evagg_core.market.actuals import Actuals
from evagg_core.market.history import Caveat
from evagg_core.stays.forecast import SHORT_KWH
from evagg_core.value.account import EMPTY_ACCOUNT, Account
from evagg_core.value.columns import TOTALS, hourly_items
from evagg_core.value.market import by_product, paid_shares
from evagg_core.value.stream import Booking, Delivery

_WAITING = Caveat.UNVERIFIED | Caveat.INCOMPLETE | Caveat.ASSUMED


@dataclass(frozen=True)
class Settlement:
    """One hour's outcome and money."""

    outcome: Outcome
    bid: Bid
    usd: dict[str, float] | None  # by column of `settlements`; None while a price is missing
    caveats: Caveat
    is_forfeited: bool
    is_signal_assumed: bool
    is_mileage_assumed: bool

    @property
    def is_final(self) -> bool:
        return self.usd is not None and not self.caveats & _WAITING


@dataclass
class Settled:
    """A day's results so far."""

    day: SiteDay
    actuals: Actuals
    is_over: bool
    outcomes: Sequence[Outcome] = ()
    hours: list[Settlement] = field(default_factory=list)
    left: Departures | None = None
    saved_usd: float = 0.0  # what plain charging would have cost, beyond what the hours count
    steps: Steps | None = None
    account: Account = EMPTY_ACCOUNT  # with the day's load in it
    bills: dict[str, dict[str, float]] = field(default_factory=dict)  # of the months that it touches


def settle_day(day: SiteDay, actuals: Actuals, now: datetime, perfect: PerfectDay | None = None) -> Settled:
    """Work out the hours that have ended by `now`. Given `perfect`, its schedule stands for the bids."""
    lot, ended = day.lot, (now - local_time(day.lot.day)) // HOUR
    settled = Settled(day, actuals, is_over=ended >= lot.hours.stop, account=day.account)
    if day.is_managed or day.bids:
        settled.outcomes = perfect.outcomes if perfect else lot.run(day.bids, actuals.signals, until=ended)
    if not (outcomes := settled.outcomes):
        return settled
    account, settled.steps = day.account, lot.steps(outcomes)
    if settled.steps:
        account = account.with_day(lot.day, day.config.settings, settled.steps.kwh, now, day.is_shadow)
    bids = [day.bids.get(each.hour) or Bid(each.hour, "not_bid") for each in outcomes]
    incentive_usd = day.incentive_usd if day.is_run else None
    delivery = Delivery(lot.day, lot, outcomes, bids, actuals, account, incentive_usd, day.pay)
    bookings = [stream.settle(delivery) for stream in day.config.streams]
    settled.hours = _settle_hours(day, delivery, bookings)
    for month, items in (each for booking in bookings for each in booking.bills.items()):
        (total := Counter(settled.bills.get(month))).update(items)
        settled.bills[month] = dict(total)
    settled.account = replace(account, bills={**account.bills, **settled.bills})
    if settled.is_over:
        final_kwh = shared_out_kwh(lot, perfect.outcomes) if perfect else lot.final_kwh(outcomes)
        eta = lot.settings.efficiency
        most_kwh = lot.cars.unlimited_kwh(np.inf, eta)
        plain_kwh, unlimited_kwh = (
            as_measured(kwh, lot, outcomes) for kwh in (most_kwh - lot.held_back_kwh, most_kwh)
        )
        lacking = split_shortfall(
            lot.cars, final_kwh, lot.due_kwh(outcomes), plain_kwh, unlimited_kwh, eta, hours_in(lot.day)
        )
        rewards_usd = np.zeros(len(lot.cars)) + sum(each.rewards_usd for each in bookings)
        settled.left = Departures(lot.cars, final_kwh, lacking, rewards_usd, lot.held_back_kwh)
        # An hour with no price is in no total, with evagg or without.
        plain_usd = np.zeros(DAY_HOURS) + sum(each.plain_usd for each in bookings)
        plain_usd[[min(hour.outcome.hour, DAY_HOURS - 1) for hour in settled.hours if hour.usd is None]] = 0
        settled.saved_usd = float(np.nansum(plain_usd)) + sum(each.saved_usd for each in bookings)
    return settled


def day_totals(settled: Settled) -> dict[str, Any]:
    """Return the day's row of `days`. A day that was turned down has zeros, and perhaps a what-if."""
    day = settled.day
    midnight_h = hours_behind(day.config.zone, day.lot.day) % DAY_HOURS
    totals = _totals(settled.hours, settled.left, settled.saved_usd, midnight_h)
    is_what_if = settled.left and not day.is_managed
    what_if = {
        f"what_if_{name}": totals[name] if is_what_if else None for name in ("credit_usd", "profit_usd")
    }
    return (
        (totals if day.is_managed else _totals([], None, 0.0, midnight_h))
        | what_if
        | {
            "is_active": day.is_active,
            "hindsight_profit_usd": _hindsight_usd(day, settled.actuals),
            "cars_basis": day.cars_basis,
            "is_synthetic": bool((settled.actuals.caveats["rt_lmp"] & Caveat.SYNTHETIC).any()),
        }
    )


def _settle_hours(day: SiteDay, delivery: Delivery, bookings: Sequence[Booking]) -> list[Settlement]:
    """Settle each hour that was bid into a market, and any other in which cars drew power."""
    config, actuals, settlements, signal_caveats = day.config, delivery.actuals, [], Caveat(0)
    is_owed = np.zeros(len(delivery.bids)) + sum(each.is_owed for each in bookings)
    for at, (outcome, bid, hour) in enumerate(
        zip(delivery.outcomes, delivery.bids, delivery.hours, strict=True)
    ):
        if bid.cleared_mw.any():
            # The signal moves the batteries, so doubt about it carries through the rest of the day.
            signal_caveats |= _caveats(actuals, hour, "signal_up", "signal_down")
        if is_owed[at] or abs(outcome.metered_mwh) > 1e-12:
            used = [name for each in bookings for name, is_used in each.series.items() if is_used[at]]
            usd = {item.name: 0.0 for item in hourly_items()}
            for booking in bookings:
                for name, amounts_usd in booking.hourly_usd.items():
                    usd[name] += amounts_usd[at]
            is_priced = not np.isnan([*usd.values(), *(getattr(actuals.prices, n)[hour] for n in used)]).any()
            scores = by_product(bid, outcome, len(actuals.prices.rates_usd_mw(hour)))[1]
            is_forfeited = bool(paid_shares([(bid, outcome)], scores, delivery.day, config.rules)[1].any())
            caveats = _caveats(actuals, hour, *used)
            assumed = Caveat.ASSUMED in signal_caveats, Caveat.ASSUMED in caveats
            settlements.append(
                Settlement(
                    outcome, bid, usd if is_priced else None, caveats | signal_caveats, is_forfeited, *assumed
                )
            )
    return settlements


def _totals(
    settlements: Sequence[Settlement], left: Departures | None, saved_usd: float, midnight_h: float
) -> dict[str, Any]:
    priced = [hour for hour in settlements if hour.usd is not None]
    scored = [hour.outcome for hour in priced if hour.outcome.score is not None]
    hours_usd = [hour.usd for hour in settlements if hour.usd]
    usd = {
        total.name: float(
            sum(hour[item.name] for item in total.items if item.is_summed for hour in hours_usd)
        )
        for total in TOTALS
    }
    usd["rewards_usd"] = round(float(left.rewards_usd.sum()), 2) if left else 0.0
    credit_usd = sum(usd[total.name] for total in TOTALS if not total.is_cost)
    profit_usd = credit_usd - sum(usd[total.name] for total in TOTALS if total.is_cost)
    under_kwh = left.shortfalls.under_plain_kwh if left else np.zeros(0)
    cut_kwh = left.shortfalls.under_unlimited_kwh if left else np.zeros(0)
    short_kwh, limited_kwh = under_kwh[under_kwh > SHORT_KWH], cut_kwh[cut_kwh > SHORT_KWH]
    return {
        **usd,
        "credit_usd": credit_usd,
        "profit_usd": profit_usd,
        "value_usd": profit_usd + saved_usd,
        "throughput_mwh": float(sum(hour.outcome.throughput_mwh for hour in settlements)),
        "mean_score": float(np.mean([hour.score or 0.0 for hour in scored])) if scored else None,
        "offered_hours": len(scored),
        "replayed_hours": sum(hour.score_method != "hourly" for hour in scored),
        "forfeited_hours": sum(hour.is_forfeited for hour in priced),
        "unsettled_hours": len(settlements) - len(priced),
        "cars": len(set(left.cars.vehicle_id)) if left else 0,
        "stays": int(left.cars.has_begun_today(midnight_h).sum()) if left else 0,
        "short_stays": len(short_kwh),
        "short_kwh": short_kwh.sum(),
        "worst_short_kwh": short_kwh.max(initial=0),
        "limited_stays": len(limited_kwh),
        "limited_kwh": limited_kwh.sum(),
        "shortfall_kwh": left.shortfalls.avoidable_kwh.sum() if left else 0.0,
        "out_of_reach_kwh": left.shortfalls.out_of_reach_kwh.sum() if left else 0.0,
        "left_early_kwh": left.shortfalls.left_early_kwh.sum() if left else 0.0,
        "is_signal_assumed": any(hour.is_signal_assumed for hour in settlements),
        "is_mileage_assumed": any(hour.is_mileage_assumed for hour in settlements),
    }


def _hindsight_usd(day: SiteDay, actuals: Actuals) -> float | None:
    if day.config.spans_days:
        return None  # the bound is of one day, and a bill is of a month
    try:
        return max(0.0, perfect_day(day.config, day.lot.day, actuals.prices).plan.expected_profit_usd)
    except SolverError:
        return None  # a comparison is not worth holding up a settlement for


def _caveats(actuals: Actuals, hour: int, *series: str) -> Caveat:
    marks = np.bitwise_or.reduce([actuals.caveats[name][hour] for name in series] or [0])
    return Caveat(int(marks))
