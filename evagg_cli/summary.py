"""Backtests' totals, as the console shows them."""

from collections.abc import Callable
from typing import Any

from evagg_cli.tables import print_table
from evagg_core.backtest.short_stays import driver_input_texts, short_text
from evagg_core.backtest.summary import RATES_AS_SITES
from evagg_core.text import dollars, percent

Totals = dict[str, Any]
_Cell = Callable[[Totals], str]


def _cell(name: str, text: Callable[[Any], str]) -> _Cell:
    return lambda site: "-" if site.get(name) is None else text(site[name])


def _usd(name: str) -> _Cell:
    return _cell(name, lambda usd: dollars(usd, 0))


def _daily_usd(name: str) -> _Cell:
    return lambda site: dollars(site[name] / site["active_days"]) if site["active_days"] else "-"


_MARKET_COLUMNS: dict[str, _Cell] = {
    "Days": lambda site: f"{site['active_days']}/{site['working_days']}",
    "Credit": _daily_usd("credit_usd"),
    "Drivers": _daily_usd("rewards_usd"),
    "Aggregator": _daily_usd("profit_usd"),
    "Score": _cell("mean_score", percent),
    "Profit": _usd("profit_usd"),
    "Of hindsight": _cell("share_of_hindsight", percent),
}
_BILL_COLUMNS: dict[str, _Cell] = {"Bill": _usd("bill_usd"), "Plain bill": _usd("plain_bill_usd")}
_VALUE_COLUMNS: dict[str, _Cell] = {
    "Value": _usd("value_usd"),
    "Short stays": lambda site: "-" if site["stays"] is None else f"{site['short_stays']}/{site['stays']}",
    "Short kWh": _cell("short_kwh", "{:,.1f}".format),
    "Worst": _cell("worst_short_kwh", "{:,.1f}".format),
}
_MONTH_COLUMNS: dict[str, _Cell] = {
    "Bill": _cell("bill_usd", dollars),
    "Plain bill": _cell("plain_bill_usd", dollars),
    "Saving": _cell("saving_usd", dollars),
    "": lambda month: "lost money" * month["has_lost_money"],
}


def print_summaries(summaries: list[Totals], with_notes: bool = True) -> None:
    """Print each run's months and notes, and then one table of them all."""
    for summary in summaries if with_notes else ():
        print(f"Run {summary['run']}, under {summary['rules']} rules")
        print(*(f"  {note}" for note in _notes(summary)), sep="\n", end="\n\n")
        _print_months(summary["sites"])
    _print_totals(summaries)


def _print_months(sites: list[Totals]) -> None:
    rows = [
        [site["site"], month["month"], *(cell(month) for cell in _MONTH_COLUMNS.values())]
        for site in sites
        for month in site.get("months", ())
    ]
    if rows:
        print_table(["Site", "Month", *_MONTH_COLUMNS], rows, text_columns=2)
        print()


def _print_totals(summaries: list[Totals]) -> None:
    cases = [(summary, site) for summary in summaries for site in _ranked(summary)]
    is_in_market = any("bill_usd" not in site or site["active_days"] for _, site in cases)
    is_billed = any("bill_usd" in site for _, site in cases)
    columns = (
        (_MARKET_COLUMNS if is_in_market else {}) | (_BILL_COLUMNS if is_billed else {}) | _VALUE_COLUMNS
    )
    rows = []
    for summary, site in cases:
        case = [site["policy"], site["node"]] + [site["site"]] * (len(summary["sites"]) > 1)
        rows.append([" ".join(case), *summary["varied"].values(), *(cell(site) for cell in columns.values())])
    if is_in_market:
        print("Credit, what drivers get and what the aggregator keeps are means per active day.")
    print("Value is the gain over plain charging of the same stays, after rewards and wear.")
    print("A short stay ended over 1 kWh under plain charging.")
    names = ["Case", *summaries[0]["varied"]]
    print_table([*names, *columns], rows, text_columns=len(names))


def _ranked(summary: Totals) -> list[Totals]:
    if RATES_AS_SITES in summary["warnings"]:
        return sorted(summary["sites"], key=lambda site: site.get("bill_usd", float("inf")))
    return list(summary["sites"])


def _notes(summary: Totals) -> list[str]:
    notes = []
    if "bill_usd" in summary and RATES_AS_SITES not in summary["warnings"]:
        ours, plain = dollars(summary["bill_usd"]), dollars(summary["plain_bill_usd"])
        notes.append(f"Retail bills: {ours}, against {plain} with plain charging.")
    notes += [
        short_text(summary),
        *driver_input_texts(summary),
        f"Shortfall: {summary['shortfall_kwh']:,.1f} kWh avoidable, "
        f"{summary['out_of_reach_kwh']:,.1f} out of reach, {summary['left_early_kwh']:,.1f} left early.",
        f"Battery throughput: {summary['throughput_mwh']:,.1f} MWh.",
    ]
    if offered := summary["offered_hours"]:
        replayed = summary["replayed_hours"]
        notes.append(
            f"Scored hours: {replayed} by two-second replay, {offered - replayed} by the hourly formula; "
            f"{summary['forfeited_hours']} forfeited."
        )
    if days := summary["what_if_days"]:
        notes.append(
            f"The {days} days turned down would have earned {dollars(summary['what_if_credit_usd'] / days)} "
            f"of credit and {dollars(summary['what_if_profit_usd'] / days)} of profit a day."
        )
    return notes + summary["warnings"]
