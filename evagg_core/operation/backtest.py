"""Run the live path over past days, a batch of days and sites at a time."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, datetime
from functools import cache

from evagg_core.clock import DAY, local_time, plan_time
from evagg_core.forecast.outlook import fit_all
from evagg_core.operation.desk import Desk
from evagg_core.operation.hindsight import perfect_day
from evagg_core.operation.ledger import Ledger
from evagg_core.operation.planning import plan_day
from evagg_core.operation.site_day import SiteDay
from evagg_core.operation.views import Actuals, View, make_view
from evagg_core.pjm.rules import Rules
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

    def __init__(self, store: Store, desk: Desk, fitted_for: dict[date, date]) -> None:
        terms = desk.terms
        market = Market(store, terms, min(fitted_for.values()), max(fitted_for))
        self.fitted_for = fitted_for
        self.fits = cache(lambda day: fit_all(market.as_of(plan_time(day), day), terms))
        self.actuals = cache(lambda day: Actuals.of(market.as_of(END_OF_TIME, day), terms))

        @cache
        def view(moment: datetime, day: date) -> View:
            return make_view(market.as_of(moment, day), self.fits(fitted_for[day]), terms)

        self.view = view


def run_batch(store: Store, batch: Batch) -> None:
    """Each site's days are stored in one write, so an interrupted batch leaves whole sites or none."""
    shared, days = None, sorted(batch.fitted_for)
    for run, site, config_id in batch.sites:
        desk = Desk.stored(store, run, site, config_id)
        shared = shared or _SharedMarket(store, desk, batch.fitted_for)
        store.write(_run_days(store, desk, shared, days, batch.with_what_if).frames())


def _run_days(
    store: Store, desk: Desk, shared: _SharedMarket, days: Sequence[date], with_what_if: bool
) -> Rows:
    rows, terms, rules = Rows(), desk.terms, Rules.of(desk.terms)
    reports = store.read(OBSERVED_CARS, days[0], days[-1] + DAY, site=desk.site, with_superseded=True)
    for day in days:
        ledger, actuals, perfect = Ledger(rows, desk, day), shared.actuals(day), None
        if terms.policy == "hindsight":
            perfect = perfect_day(desk, day, actuals.prices, is_free=False)
            plan = perfect.plan
            ledger.plan(plan, local_time(day + DAY), None)
        else:
            view = shared.view(plan_time(day), day)
            plan = plan_day(desk, view)
            ledger.planned(plan, view, shared.fits(shared.fitted_for[day]), shared.fitted_for[day])

        own_reports = (
            reports[reports["operating_day"] == day] if len(reports) and not perfect else reports[:0]
        )
        site_day = SiteDay(desk, day, plan.incentive_usd, plan.is_active, own_reports, rows)
        for hour in terms.hours if plan.is_active or with_what_if else ():
            if perfect:
                site_day.record(perfect.bids[hour], local_time(day + DAY))
            else:
                site_day.bid(hour, shared.view(rules.decision_time(local_time(day, hour)), day))
        site_day.settle(actuals, END_OF_TIME, perfect)
    return rows
