"""Run the live path over past days, a batch of days and sites at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import cache

from evagg_core.clock import DAY, local_time, plan_time
from evagg_core.day.config import SiteConfig
from evagg_core.day.forecasting import make_fits, make_forecast
from evagg_core.day.perfect import perfect_day
from evagg_core.day.plan import plan_day
from evagg_core.day.records import DayRecords
from evagg_core.day.site_day import SiteDay
from evagg_core.forecast.series import Forecast
from evagg_core.market.actuals import Actuals
from evagg_core.store import Store
from evagg_core.store.as_of import END_OF_TIME, Market
from evagg_core.store.rows import Rows
from evagg_core.store.tables.setup import OBSERVED_CARS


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
    """Each site's days are stored in one write, so an interrupted batch leaves whole sites or none."""
    shared, days = None, sorted(batch.fitted_for)
    for run, site, config_id in batch.sites:
        config = SiteConfig.stored(store, run, site, config_id)
        shared = shared or _SharedMarket(store, config, batch.fitted_for)
        store.write(_run_days(store, config, shared, days, batch.with_what_if).frames())


def _run_days(
    store: Store, config: SiteConfig, shared: _SharedMarket, days: Sequence[date], with_what_if: bool
) -> Rows:
    rows, settings, rules = Rows(), config.settings, config.rules
    reports = store.read(OBSERVED_CARS, days[0], days[-1] + DAY, site=config.site, with_superseded=True)
    for day in days:
        records, actuals, perfect = DayRecords(rows, config, day), shared.actuals(day), None
        if config.policy.knows_future:
            perfect = perfect_day(config, day, actuals.prices, is_free=False)
            plan = perfect.plan
            records.plan(plan, local_time(day + DAY), None)
        else:
            forecast = shared.forecast(plan_time(day), day)
            plan = plan_day(config, forecast)
            records.planned(plan, forecast, shared.fitted_for[day])

        own_reports = (
            reports[reports["operating_day"] == day] if len(reports) and not perfect else reports[:0]
        )
        site_day = SiteDay(config, day, plan.incentive_usd, plan.is_active, own_reports, rows)
        for hour in settings.hours if plan.is_active or with_what_if else ():
            if perfect:
                site_day.record(perfect.bids[hour], local_time(day + DAY))
            else:
                site_day.bid(hour, shared.forecast(rules.decision_time(local_time(day, hour)), day))
        site_day.settle(actuals, END_OF_TIME, perfect)
    return rows
