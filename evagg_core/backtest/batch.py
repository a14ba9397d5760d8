"""Run the live path over past days, a batch of days and sites at a time."""

from dataclasses import dataclass, replace
from datetime import date, datetime
from functools import cache
from itertools import groupby

from evagg_core.clock import DAY, local_time, plan_time
from evagg_core.day.config import SiteConfig
from evagg_core.day.forecasting import make_fits, make_forecast
from evagg_core.day.perfect import perfect_day
from evagg_core.day.plan import plan_day
from evagg_core.day.site_days import SiteDays
from evagg_core.forecast.series import Forecast
from evagg_core.market.actuals import Actuals
from evagg_core.store import Store
from evagg_core.store.as_of import END_OF_TIME, Market
from evagg_core.store.rows import Rows


@dataclass(frozen=True)
class Batch:
    """Days for sites that share their forecasts. It is small, as it may travel to another machine."""

    sites: tuple[tuple[str, str, str], ...]  # run, site, config_id
    fitted_for: dict[date, date]  # each day, and the day whose plan fits its models
    with_what_if: bool

    @property
    def site_days(self) -> int:
        return len(self.sites) * len(self.fitted_for)


class _SharedMarket:
    """What all of a batch's sites see, worked out once."""

    def __init__(self, store: Store, config: SiteConfig, fitted_for: dict[date, date]) -> None:
        settings, policy = config.settings, config.policy
        market = Market(store, settings, min(fitted_for.values()), max(fitted_for))
        self.fitted_for = fitted_for
        self.fits = cache(lambda day: make_fits(market.as_of(plan_time(day), day), policy))
        self.actuals = cache(lambda day: Actuals.of(market.as_of(END_OF_TIME, day), settings))

        @cache
        def forecast(moment: datetime, day: date) -> Forecast:
            return make_forecast(market.as_of(moment, day), self.fits(fitted_for[day]), policy)

        self.forecast = forecast


def run_batch(store: Store, batch: Batch) -> None:
    """Each site's month is stored in one write, so an interrupted batch leaves whole ones or none."""
    for _, month in groupby(sorted(batch.fitted_for), lambda day: day.replace(day=1)):
        shared, fitted_for = None, {day: batch.fitted_for[day] for day in month}
        for run, site, config_id in batch.sites:
            days, rows = SiteDays(store, run, site, min(fitted_for), max(fitted_for)), Rows()
            config = days.config(config_id)
            shared = shared or _SharedMarket(store, config, fitted_for)
            for day in fitted_for:
                rows.extend(_run_day(days, config, shared, day, batch.with_what_if))
            store.write(rows.frames())


def _run_day(
    days: SiteDays, config: SiteConfig, shared: _SharedMarket, day: date, with_what_if: bool
) -> Rows:
    actuals, perfect = shared.actuals(day), None
    if config.policy.knows_future:
        plan = (perfect := perfect_day(config, day, actuals.prices, is_free=False)).plan
    else:
        plan = plan_day(config, forecast := shared.forecast(plan_time(day), day), days.expected(config, day))
    site_day = days.begin(config, day, plan.incentive_usd, plan.is_active)
    records = replace(site_day.records, is_what_if=False)
    if perfect:
        records.plan(plan, local_time(day + DAY), None)
    else:
        records.planned(plan, forecast, shared.fitted_for[day])
    for hour in config.settings.hours if plan.is_active or with_what_if else ():
        if perfect:
            site_day.record(perfect.bids[hour], local_time(day + DAY))
        else:
            site_day.bid(hour, shared.forecast(config.rules.decision_time(local_time(day, hour)), day))
    days.close(site_day, site_day.settle(actuals, END_OF_TIME, perfect), actuals, END_OF_TIME)
    return site_day.rows
