"""Load a site's retail account from the store."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import date, datetime
from functools import partial

from evagg_core.books.opening import opening_load_kw
from evagg_core.clock import DAY, bill_days, bill_month, local_time
from evagg_core.day.site import SiteConfig
from evagg_core.market.history import MarketHistory
from evagg_core.settings import SiteSettings
from evagg_core.settings.stored import stored_settings
from evagg_core.store import Store
from evagg_core.store.as_of import Market
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.results import DAYS
from evagg_core.store.tables.retail import BILLS, BUILDING_LOADS, LOADS
from evagg_core.store.tables.setup import CONFIGS, LIVE
from evagg_core.tariff import Tariff
from evagg_core.value.account import CAR_LOADS, Account

_LOOK_BACK = 35 * DAY  # covers the recent days, and a bill that ends in a day's first hours


def load_account(store: Store, config: SiteConfig, first: date, last: date) -> Account:
    """Return what decisions and bills from `first` to `last` need of it."""
    read = partial(store.read, run=config.run, site=config.site)
    bills = {row["month"]: row for row in read(BILLS).to_dict("records")}
    # A bill runs for longer than a month if its end was moved.
    open_since = [bill["starts_on"] - DAY for bill in bills.values() if bill["ends_on"] >= first - 2 * DAY]
    since = min([first - _LOOK_BACK, *open_since])
    loads = read(LOADS, since, last + DAY).set_index("time_utc")
    markets: dict[object, Market] = {}

    def market(settings: SiteSettings, moment: datetime, day: date) -> MarketHistory:
        """Most sites never ask, so nothing is read until one does."""
        if (key := (settings.node, settings.gate_minutes)) not in markets:
            markets[key] = Market(store, settings, first - DAY, last + DAY)
        return markets[key].as_of(moment, day)

    building = read(BUILDING_LOADS, None, local_time(last + 3 * DAY)).set_index("time_utc")
    account = Account(config.tariff, building, market, bills=bills)
    if loads.empty and not config.spans_days:
        return account

    plans = read(PLANS, since, columns=["operating_day", "config_id"])
    configs = store.read(CONFIGS, config_id=list(plans["config_id"].unique())).dropna(subset="tariff")
    rates = {row.config_id: Tariff.from_json(row.tariff) for row in configs.itertuples()}
    settings = {row.config_id: stored_settings(row.settings) for row in configs.itertuples()}
    ids = {day: name for day, name in plans.itertuples(index=False) if name in rates}
    start_days = {first: config.tariff.start_day} if config.tariff else {}  # it may have no plan yet
    start_days |= {day: rates[name].start_day for day, name in ids.items()}
    begun = {month: bill["starts_on"] for month, bill in bills.items()}
    bases = ["modelled", "logged"] if config.run == LIVE else []
    modelled = set(read(DAYS, since, columns=["operating_day"], cars_basis=bases)["operating_day"])
    account = replace(
        account,
        tariff=_on_own_months(config.tariff, begun, start_days),
        days=dict(iter(loads[[*CAR_LOADS, "building_kw"]].groupby(loads["operating_day"].to_numpy()))),
        rates={day: rates[name] for day, name in ids.items()},
        settings={day: settings[name] for day, name in ids.items()},
        shadow_days=frozenset(modelled - set(loads["operating_day"][loads["energy_basis"] == "meter"])),
    ).on_rate(config.tariff)

    began = min(plans["operating_day"], default=first)
    billed = account.tariff.bill_days(account.month_of(began))
    # A site that has run since before `since` gets a bill here that none of these days touches.
    if config.run == LIVE and config.spans_days and billed[0] < began and billed[-1] >= first - 2 * DAY:
        return replace(account, opening_kw=opening_load_kw(store, config, account, billed[0], began - DAY))
    return account


def _on_own_months(tariff: Tariff, begun: Mapping[str, date], start_days: Mapping[date, int]) -> Tariff:
    """Return a rate on the site's bills, given each stored one's first day and each plan's `bill_start_day`.

    A bill keeps the day on which it began and the days that it has had, so an edit only moves its end.
    """
    firsts, start_day, previous = dict(begun), tariff.start_day, date.min
    for day, start_day in sorted(start_days.items()):
        if (month := bill_month(day, start_day)) > max(firsts, default=""):
            firsts[month] = max(bill_days(month, start_day)[0], previous + DAY)
        previous = day
    moved = tuple((month, first.day) for month, first in firsts.items() if first.day != start_day)
    return tariff.model_copy(update={"start_day": start_day, "moved_starts": moved})
