"""Run the live path over past days, a batch of days and sites at a time."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import cache
from itertools import groupby

from evagg_core.books.records import DayRecords
from evagg_core.books.site_days import OpenDay, SiteDays
from evagg_core.clock import DAY, hour_start, hours_in, local_time, plan_time
from evagg_core.day.forecasting import forecast_id, make_fits, make_forecast, no_forecast
from evagg_core.day.perfect import PerfectDay, perfect_day
from evagg_core.day.pool import bid_together, score_together
from evagg_core.day.settle import settle_day
from evagg_core.day.site import SiteConfig
from evagg_core.forecast.series import Forecast
from evagg_core.market.actuals import Actuals
from evagg_core.store import Store
from evagg_core.store.as_of import END_OF_TIME, Market
from evagg_core.store.rows import Rows
from evagg_core.value.stream import Pay

_MOST_KEPT = 8  # sites whose history stays in memory from month to month, at some 50 MB each


@dataclass(frozen=True)
class Batch:
    """Days for sites that share their forecasts. It is small, as it may travel to another machine."""

    pools: tuple[tuple[tuple[str, str, str], ...], ...]  # each site's run, name and config_id
    fitted_for: dict[date, date]  # each day, and the day whose plan fits its models
    with_what_if: bool

    @property
    def site_days(self) -> int:
        return sum(map(len, self.pools)) * len(self.fitted_for)


class _SharedMarket:
    """What all of a batch's sites see, worked out once."""

    def __init__(self, store: Store, config: SiteConfig, fitted_for: dict[date, date]) -> None:
        settings, policy = config.settings, config.policy
        market = Market(store, settings, min(fitted_for.values()), max(fitted_for))
        self.fitted_for = fitted_for
        self.fits = cache(lambda day: make_fits(market.as_of(plan_time(day), day), policy))
        self.actuals = cache(lambda day: Actuals.of(market.as_of(END_OF_TIME, day), settings))
        self._as_of = market.as_of
        self._forecast = cache(
            lambda moment, day: make_forecast(market.as_of(moment, day), self.fits(fitted_for[day]), policy)
        )

    def forecast(self, config: SiteConfig, moment: datetime, day: date, is_needed: bool) -> Forecast:
        if is_needed:
            return self._forecast(moment, day)
        return no_forecast(self._as_of(moment, day), config.settings)


_Member = tuple[SiteDays, SiteConfig, _SharedMarket]


def run_batch(store: Store, batch: Batch, after_day: Callable[[], object] = lambda: None) -> None:
    """A pool's month is stored in one write, so an interrupted batch leaves whole ones or none."""
    kept: dict[tuple[str, str], SiteDays] = {}  # later months use the forecasts and replays of earlier ones
    for _, month in groupby(sorted(batch.fitted_for), lambda day: day.replace(day=1)):
        fitted_for = {day: batch.fitted_for[day] for day in month}
        markets: dict[str, _SharedMarket] = {}
        for pool in batch.pools:
            members, rows = [], Rows()
            for run, site, config_id in pool:
                days = kept.get((run, site)) or SiteDays(
                    store, run, site, min(fitted_for), max(batch.fitted_for)
                )
                if len(kept) < _MOST_KEPT:
                    kept[run, site] = days
                if (name := forecast_id((config := days.config(config_id)).policy)) not in markets:
                    markets[name] = _SharedMarket(store, config, fitted_for)
                members.append((days, config, markets[name]))
            for day in fitted_for:
                planned = [member for member in members if member[1].planned_days(day, day)]
                for own in _run_day(planned, day, batch.with_what_if):
                    rows.extend(own.rows)
                after_day()
            store.write(rows.frames())


def _run_day(members: Sequence[_Member], day: date, with_what_if: bool) -> list[OpenDay]:
    begun = [(days, market, *_plan(days, config, market, day)) for days, config, market in members]
    for hour in range(hours_in(day)):
        owners = {}
        for days, market, own, perfect in begun:
            config = own.config
            if hour not in config.parts.bid_hours(
                day, own.is_active or (with_what_if and not config.settings.pool)
            ):
                continue
            if perfect:
                own.record(perfect.bids[hour], local_time(day + DAY))
                continue
            moment = config.rules.decision_time(hour_start(day, hour))
            forecast = market.forecast(config, moment, day, config.needs_forecast(hour, own.is_active))
            owners[days.seen(own, forecast, hour)] = own
        bids, errors = bid_together(owners)
        for error in errors.values():
            raise error
        for seen, bid in bids.items():
            owners[seen].record(bid, seen.forecast.made_at, seen.forecast)
    results = [
        settle_day(days.known(own, END_OF_TIME), market.actuals(day), END_OF_TIME, perfect)
        for days, market, own, perfect in begun
    ]
    score_together(results)
    for (days, _, own, _), settled in zip(begun, results, strict=True):
        days.close(own, settled, END_OF_TIME)
    return [own for *_, own, _ in begun]


def _plan(
    days: SiteDays, config: SiteConfig, market: _SharedMarket, day: date
) -> tuple[OpenDay, PerfectDay | None]:
    rows, perfect = Rows(), None
    records = DayRecords(rows, config, day)
    if config.policy.knows_future:
        plan = (perfect := perfect_day(config, day, market.actuals(day).prices, is_free=False)).plan
        records.plan(plan, local_time(day + DAY), None)
    else:
        forecast = market.forecast(
            config, plan_time(day), day, config.parts.needs_market and config.settings.is_working_day(day)
        )
        plan, peak_hours = days.plan(config, forecast), days.peak_hours(config, day, forecast.made_at)
        records.planned(plan, forecast, market.fitted_for[day], peak_hours)
    own = days.begin(config, day, plan.incentive_usd, plan.is_active)
    own.pay = Pay(plan.rewards_usd, plan.reward_usd_per_hour)
    own.rows.extend(rows)
    return own, perfect
