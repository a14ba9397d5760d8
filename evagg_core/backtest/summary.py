"""A run's totals, and what a reader must know before trusting them."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import date
from typing import Any, NamedTuple, Self

import pandas as pd

from evagg_core.backtest.assumed import driver_input, power_range, ranges_together
from evagg_core.backtest.runs import Run
from evagg_core.backtest.stale import STALE, MarketDigests
from evagg_core.backtest.stored import configs_of
from evagg_core.backtest.tags import tag_totals, tags_together
from evagg_core.books.losses import loss_totals, loss_warnings
from evagg_core.clock import bill_days, is_working_day
from evagg_core.day.site import SiteConfig
from evagg_core.market.rules import OFFER_STEP_MW
from evagg_core.market.score import SCORES, rolling_scores, score_warnings
from evagg_core.store import Store
from evagg_core.store.schema import Table
from evagg_core.store.tables.decisions import BIDS, PLANS
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from evagg_core.store.tables.retail import BILLS, LOADS
from evagg_core.tariff.cautions import eligibility_cautions, rate_cautions
from evagg_core.text import dollars
from evagg_core.value.columns import TOTALS

RATES_AS_SITES = (
    "Some sites are the same cars on different rates, and the run's totals add them up. "
    "To compare rates, give one site a --tariff for each."
)

_SUMS = (
    *(total.name for total in TOTALS),
    "credit_usd",
    "profit_usd",
    "throughput_mwh",
    "shortfall_kwh",
    "out_of_reach_kwh",
    "left_early_kwh",
)
_COUNTS = ("offered_hours", "replayed_hours", "forfeited_hours", "unsettled_hours")
_ONLY_COLUMNS = {
    SETTLEMENTS: ["site", *SCORES],
    BIDS: ["site", "status", "regulation_up_mw", "regulation_down_mw"],
}


class RunRows(NamedTuple):
    """The rows that a run's totals are made from, less superseded and what-if ones."""

    days: pd.DataFrame
    plans: pd.DataFrame
    settlements: pd.DataFrame
    bids: pd.DataFrame
    bills: pd.DataFrame
    loads: pd.DataFrame

    @classmethod
    def read(cls, read: Callable[[Table, list[str] | None], pd.DataFrame]) -> Self:
        """`read` gives those columns of a table, or all of them."""
        tables = DAYS, PLANS, SETTLEMENTS, BIDS, BILLS, LOADS
        return cls(*(read(table, _ONLY_COLUMNS.get(table)) for table in tables))

    def by_site(self) -> Iterator[tuple[str, "RunRows"]]:
        """Yield each site that has ended a day, with its own rows."""
        places = [(rows, rows.groupby("site").indices) for rows in self]
        for site in sorted(set(self.days["site"])):
            yield site, RunRows(*(rows.take(of_site.get(site, [])) for rows, of_site in places))


def summarise_runs(store: Store, runs: Sequence[Run]) -> list[dict[str, Any]]:
    """Return the totals of a request's runs. If they are on different rates, the lowest bill comes first."""
    summaries = [summarise(store, run.name, run.configs) for run in runs]
    for summary, run in zip(summaries, runs, strict=True):
        summary["varied"] = dict(run.varied)
    if "tariff" in runs[0].varied:
        summaries.sort(key=lambda summary: summary.get("bill_usd", float("inf")))
    return summaries


def summarise(store: Store, run: str, known: Sequence[SiteConfig] = ()) -> dict[str, Any]:
    """Return the run's totals over active days, with each site's under `sites`.

    `known` configs stand in for the stored ones, whose rates may lack the sizes of load that they are for.
    """

    def read(table: Table, columns: list[str] | None) -> pd.DataFrame:
        counted: dict[str, Any] = {"is_what_if": False} if "is_what_if" in table.schema.names else {}
        return store.read(table, columns=columns, run=run, **counted)

    rows = RunRows.read(read)
    configs = {each.config_id: each for each in known} or configs_of(store, run, rows.plans, rows.days)
    return summarise_rows(store, run, rows, configs)


def summarise_rows(
    store: Store, run: str, rows: RunRows, configs: Mapping[str, SiteConfig]
) -> dict[str, Any]:
    # A bill is of all its month's days, whichever of them `rows` has.
    every_day = store.read(DAYS, columns=["site", "operating_day"], run=run)
    billed_days = every_day.groupby("site")["operating_day"].unique()
    sites = [
        {"site": site, **_site_totals(store, own, configs, set(billed_days.get(site, ())))}
        for site, own in rows.by_site()
    ]
    billed = _billed(rows.bills)
    parts = {month["month"] for each in sites for month in each.get("months", ()) if month["is_part"]}
    for month in billed.get("months", ()):
        month["is_part"] = month["month"] in parts
    is_stale = MarketDigests(store).is_stale(run, configs)
    has_rates_as_sites = _has_rates_as_sites(rows.plans[rows.plans["site"].isin(rows.bills["site"])], configs)
    warnings = [text for text, is_so in ((STALE, is_stale), (RATES_AS_SITES, has_rates_as_sites)) if is_so]
    warnings += [
        text if all(text in other["warnings"] for other in sites) else f"{site['site']}: {text}"
        for site in sites
        for text in site["warnings"]
    ]
    return {
        "run": run,
        "is_stale": is_stale,
        "has_rates_as_sites": has_rates_as_sites,
        **_describe(rows.plans),
        "driver_input": driver_input(rows.days, configs),
        **_totals(rows.days),
        **billed,
        **ranges_together(sites),
        **tags_together(sites),
        "warnings": list(dict.fromkeys(warnings)),
        "sites": sites,
    }


def _site_totals(
    store: Store, rows: RunRows, configs: Mapping[str, SiteConfig], billed_days: set[date]
) -> dict[str, Any]:
    used = [configs[config_id] for config_id in rows.days["config_id"].unique()]
    totals = {
        **_describe(rows.plans),
        "driver_input": driver_input(rows.days, configs),
        **_totals(rows.days),
        **_billed(rows.bills),
        **tag_totals(store, used[-1], rows.loads),
    }
    totals |= power_range(used[-1], rows.days, rows.loads, totals.get("months", ()))
    for month, bill in zip(
        totals.get("months", ()), rows.bills.sort_values("month").itertuples(), strict=True
    ):
        month |= {"peak_kw": round(bill.peak_kw, 3), "plain_peak_kw": round(bill.plain_peak_kw, 3)}
        month["is_part"] = is_part_month(bill.month, billed_days, used[-1])
    return totals | {"warnings": list(dict.fromkeys(_site_warnings(totals, rows, used)))}


def _site_warnings(totals: dict[str, Any], rows: RunRows, used: Sequence[SiteConfig]) -> Iterator[str]:
    traded_plans = rows.plans if any(config.parts.needs_market for config in used) else rows.plans[:0]
    yield from _market_warnings(totals, traded_plans, rows.bids)
    if totals["active_days"] or not used[-1].parts.is_managed(False):  # or idle days gain too
        yield from _reward_warnings(totals, rows.plans)
    yield from loss_warnings(rows.days, used[-1].settings.service_level)
    for month in totals.get("months", ()):
        if month["has_lost_money"]:
            extra = dollars(-month["saving_usd"])
            yield f"{month_name(month)} lost money: its bill was {extra} more than with plain charging."
    if unpriced_kwh := rows.bills["unpriced_kwh"].sum():
        yield f"The bills leave out the supply of {unpriced_kwh:,.0f} kWh, which has no price yet."
    for config in used:
        yield from rate_cautions(config.tariff, rows.days["operating_day"].max())
        yield from eligibility_cautions(config.tariff, rows.bills["peak_kw"].max())
    if (assumed := rows.loads["is_building_assumed"].mean()) > 0:
        yield f"The building's load is a forecast for {assumed:.1%} of the time, for want of readings."
    yield from score_warnings(pd.concat([rolling_scores(rows.settlements[name]) for name in SCORES]).min())


def month_name(month: Mapping[str, Any]) -> str:
    return f"{month['month']} (part)" if month["is_part"] else str(month["month"])


def _describe(plans: pd.DataFrame) -> dict[str, str]:
    return {name: ", ".join(plans[name].unique()) for name in ("policy", "rules", "node")}


def _billed(bills: pd.DataFrame) -> dict[str, Any]:
    def sums(rows: pd.DataFrame) -> dict[str, Any]:
        usd = {name: round(float(rows[name].sum()), 2) for name in ("bill_usd", "plain_bill_usd")}
        usd["saving_usd"] = round(usd["plain_bill_usd"] - usd["bill_usd"], 2)
        return usd | {"energy_kwh": round(float(rows["energy_kwh"].sum()), 3)}

    months = [{"month": month, **sums(rows)} for month, rows in bills.groupby("month")]
    months = [month | {"has_lost_money": month["saving_usd"] < 0} for month in months]
    return sums(bills) | {"months": months} if months else {}


def is_part_month(month: str, covered: set[date], config: SiteConfig) -> bool:
    """Say whether a bill lacks a day. A log that begins or ends beside a day off has lost nothing by it."""
    missing = set(bill_days(month, config.settings.bill_start_day)) - covered
    first, last = config.fleet.span if config.fleet.is_log else (date.min, date.max)
    return any(first <= day <= last or config.settings.is_working_day(day) for day in missing)


def _has_rates_as_sites(plans: pd.DataFrame, configs: Mapping[str, SiteConfig]) -> bool:
    latest = [configs[config_id] for config_id in plans.groupby("site")["config_id"].last()]
    lots = {(config.fleet.fleet_id, config.tariff.to_json()) for config in latest}
    return len({fleet_id for fleet_id, _ in lots}) < len(lots)


def _totals(days: pd.DataFrame) -> dict[str, Any]:
    totals: dict[str, Any] = {
        "working_days": sum(map(is_working_day, days["operating_day"])),
        "active_days": int(days["is_active"].sum()),
    }
    totals |= {name: round(float(days[name].sum()), 2 if name.endswith("usd") else 6) for name in _SUMS}
    totals |= {name: int(days[name].sum()) for name in _COUNTS}
    offered, what_if = totals["offered_hours"], days.dropna(subset="what_if_profit_usd")
    hindsight_usd = float(days["hindsight_profit_usd"].sum(skipna=False))
    return totals | {
        "mean_score": float((days["mean_score"] * days["offered_hours"]).sum() / offered)
        if offered
        else None,
        "value_usd": round(float(days["value_usd"].sum()), 2) if days["value_usd"].notna().all() else None,
        "hindsight_profit_usd": round(hindsight_usd, 2) if hindsight_usd >= 0 else None,
        "share_of_hindsight": totals["profit_usd"] / hindsight_usd if hindsight_usd > 0 else None,
        **loss_totals(days),
        "what_if_days": len(what_if),
        "what_if_credit_usd": round(float(what_if["what_if_credit_usd"].sum()), 2),
        "what_if_profit_usd": round(float(what_if["what_if_profit_usd"].sum()), 2),
        "assumed_signal_days": int(days["is_signal_assumed"].sum()),
        "assumed_mileage_days": int(days["is_mileage_assumed"].sum()),
        "provisional_days": int((days["status"] == "provisional").sum()),
        "is_synthetic": bool(days["is_synthetic"].any()),
    }


def _market_warnings(totals: dict[str, Any], plans: pd.DataFrame, bids: pd.DataFrame) -> list[str]:
    found = Counter(" ".join(plans["findings"]).split())
    troubled_hours = int(bids["status"].isin(["charge_only", "not_bid"]).sum())
    counted = {
        "Active days that follow a stand-in signal, as the store has none": totals["assumed_signal_days"],
        "Active days paid on a stand-in mileage ratio": totals["assumed_mileage_days"],
        "Days whose settlement is still provisional": totals["provisional_days"],
        "Hours with no price, left unsettled and out of the totals": totals["unsettled_hours"],
        "Hours in which the cars were only charged, with no offer (see bids.reason)": troubled_hours,
        f"Days on which the site is too small to offer PJM's least, {OFFER_STEP_MW} MW": found["too_small"],
        "Days on which no car was expected for a whole operating hour": found["no_car"],
        "Plans made with no day-ahead LMP": found["no_day_ahead"],
        "Plans made on little history": found["little_history"],
    }
    warnings = []
    if totals["is_synthetic"]:
        warnings.append("The market is synthetic: these figures show the method, not PJM.")
    warnings += [f"{text}: {count}." for text, count in counted.items() if count]
    offers_mw = bids[["regulation_up_mw", "regulation_down_mw"]].max(axis=1)
    if set(offers_mw.round(6)) - {0} == {OFFER_STEP_MW}:
        warnings.append(
            f"The site barely reaches PJM's least offer, {OFFER_STEP_MW} MW: it offered that in "
            f"{(offers_mw > 0).sum():,} of {len(bids):,} hours, and never more."
        )
    return warnings


def _reward_warnings(totals: dict[str, Any], plans: pd.DataFrame) -> list[str]:
    if active := totals["active_days"]:
        credit_usd, rewards_usd = totals["credit_usd"] / active, totals["rewards_usd"] / active
        if credit_usd >= rewards_usd:
            return []
        verdict = "The site does not earn its rewards: it makes {} a day and pays drivers {}."
    elif len(plans) and not (plans["expected_profit_usd"] > 0).any():
        rewards_usd = plans["expected_rewards_usd"].mean()
        credit_usd = plans["expected_profit_usd"].mean() + rewards_usd
        verdict = (
            "No day was activated, as the site was never expected to earn its rewards: "
            "it would make about {} a day and pay drivers {}."
        )
    else:
        return []
    cure = (
        "Lower fixed_reward_usd, or set reward_per_car_usd instead."
        if credit_usd > 0
        else "Regulation does not cover the energy that it buys, so it would lose with no rewards at all."
    )
    return [f"{verdict.format(dollars(credit_usd), dollars(rewards_usd))} {cure}"]
