"""Load a site's retail account from the store."""

from dataclasses import replace
from datetime import date, datetime
from functools import partial

from evagg_core.books.opening import opening_load_kw
from evagg_core.clock import DAY, bill_days, local_time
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
    since = first - _LOOK_BACK
    loads = read(LOADS, since, last + DAY).set_index("time_utc")
    markets: dict[object, Market] = {}

    def market(settings: SiteSettings, moment: datetime, day: date) -> MarketHistory:
        """Most sites never ask, so nothing is read until one does."""
        if (key := (settings.node, settings.gate_minutes)) not in markets:
            markets[key] = Market(store, settings, first - DAY, last + DAY)
        return markets[key].as_of(moment, day)

    building = read(BUILDING_LOADS, None, local_time(last + 3 * DAY)).set_index("time_utc")
    bills = {row["month"]: row for row in read(BILLS).to_dict("records")}
    account = Account(config.tariff, building, market, bills=bills)
    if config.run == LIVE and config.spans_days:
        began = min(read(PLANS, since, columns=["operating_day"])["operating_day"], default=first)
        billed = bill_days(account.month_of(began), config.tariff.start_day)
        # A site that has run since before `since` gets a bill here that none of these days touches.
        if billed[0] < began and billed[-1] >= first - 2 * DAY:
            opening_kw = opening_load_kw(store, config, account, billed[0], began - DAY)
            account = replace(account, opening_kw=opening_kw)
    if loads.empty:
        return account
    plans = read(PLANS, since, columns=["operating_day", "config_id"])
    configs = store.read(CONFIGS, config_id=list(plans["config_id"].unique())).dropna(subset="tariff")
    rates = {row.config_id: Tariff.from_json(row.tariff) for row in configs.itertuples()}
    planned = {row.config_id: stored_settings(row.settings) for row in configs.itertuples()}
    modelled = read(
        DAYS,
        since,
        columns=["operating_day"],
        cars_basis=["modelled", "logged"] if config.run == LIVE else [],
    )
    metered = set(loads["operating_day"][loads["energy_basis"] == "meter"])
    return replace(
        account,
        days=dict(iter(loads[[*CAR_LOADS, "building_kw"]].groupby(loads["operating_day"].to_numpy()))),
        rates={day: rates[name] for day, name in plans.itertuples(index=False) if name in rates},
        settings={day: planned[name] for day, name in plans.itertuples(index=False) if name in rates},
        shadow_days=frozenset(modelled["operating_day"]) - metered,
    ).on_rate(config.tariff)
