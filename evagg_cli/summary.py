"""Backtests' totals, as the console shows them."""

from collections.abc import Callable
from typing import Any

from evagg_cli.terminal import print_table
from evagg_core.backtest.assumed import assumption_texts, range_text
from evagg_core.backtest.summary import month_name
from evagg_core.backtest.tags import tag_text
from evagg_core.books.losses import LOSS_MEANINGS, loss_text
from evagg_core.text import dollars, percent

Totals = dict[str, Any]
_Cell = Callable[[Totals], str]
_Columns = dict[str, _Cell]


def _cell(name: str, text: Callable[[Any], str]) -> _Cell:
    return lambda site: "-" if site.get(name) is None else text(site[name])


def _usd(name: str) -> _Cell:
    return _cell(name, lambda usd: dollars(usd, 0))


def _daily_usd(name: str) -> _Cell:
    return lambda site: dollars(site[name] / site["active_days"]) if site["active_days"] else "-"


def _active_days(site: Totals) -> str:
    return f"{site['active_days']}/{site['working_days']}"


_MARKET_COLUMNS: _Columns = {
    "Days": _active_days,
    "Credit": _daily_usd("credit_usd"),
    "Drivers": _daily_usd("rewards_usd"),
    "Aggregator": _daily_usd("profit_usd"),
    "Score": _cell("mean_score", percent),
    "Profit": _usd("profit_usd"),
    "Of hindsight": _cell("share_of_hindsight", percent),
    "Value": _usd("value_usd"),
}
_BILL_COLUMNS: _Columns = {
    "Energy": _cell("energy_kwh", "{:,.0f} kWh".format),
    "Bill": _usd("bill_usd"),
    "Plain bill": _usd("plain_bill_usd"),
    "Saving": _usd("saving_usd"),
}
_RANGE_COLUMNS: _Columns = {"At other powers": _cell("saving_range_usd", range_text)}
_BEYOND_THE_BILL_COLUMNS: _Columns = {
    "Days": _active_days,
    "Regulation": _usd("regulation_credit_usd"),
    "Rewards and wear": lambda site: dollars(site["rewards_usd"] + site["wear_usd"], 0),
    "Value": _usd("value_usd"),
}
_LOSS_COLUMNS: _Columns = {
    "Short stays": lambda site: "-" if site["stays"] is None else f"{site['short_stays']}/{site['stays']}",
    "Short kWh": _cell("short_kwh", "{:,.1f}".format),
    "Limited stays": _cell("limited_stays", str),
    "Limited kWh": _cell("limited_kwh", "{:,.1f}".format),
}
_MONTH_COLUMNS: _Columns = {
    "Energy": _BILL_COLUMNS["Energy"],
    "Peak": _cell("peak_kw", "{:,.0f} kW".format),
    "Plain peak": _cell("plain_peak_kw", "{:,.0f} kW".format),
    "Bill": _cell("bill_usd", dollars),
    "Plain bill": _cell("plain_bill_usd", dollars),
    "Saving": _cell("saving_usd", dollars),
    "": lambda month: "lost money" if month["has_lost_money"] else "",
}


def print_summaries(summaries: list[Totals]) -> None:
    """Print each run's notes and months, and then the totals of them all."""
    for summary in summaries:
        under = f", under {summary['rules']} rules" if _is_in_market(summary) else ""
        print(f"Run {summary['run']}{under}")
        print(*(f"  {note}" for note in _notes(summary)), sep="\n", end="\n\n")
        if _billed_sites(summary):
            print_months(summary)
            print()
    print_totals(summaries)


def print_months(summary: Totals, heading: str = "Site") -> None:
    rows = [
        [site["site"], month_name(month), *(cell(month) for cell in _MONTH_COLUMNS.values())]
        for site in summary["sites"]
        for month in site.get("months", ())
    ]
    print_table([heading, "Month", *_MONTH_COLUMNS], rows, text_columns=2)


def print_totals(summaries: list[Totals]) -> None:
    """Print one table of the sites that buy at the market's price, and one of those with a retail bill."""
    cases = [(summary, site) for summary in summaries for site in _ranked(summary)]
    billed = [(summary, site) for summary, site in cases if site in _billed_sites(summary)]
    wholesale = [case for case in cases if case not in billed]
    has_more = any(_has_more_than_a_bill(site) for _, site in billed)
    if wholesale:
        print("Credit, what drivers get and what the aggregator keeps are means per active day.")
    if wholesale or has_more:
        print("Value is the gain over plain charging of the same stays, after rewards and wear.")
    print(LOSS_MEANINGS)
    if wholesale:
        _print_cases(wholesale, _MARKET_COLUMNS, ["policy", "node"])
    if billed:
        if wholesale:
            print()
        varied = [name for name in ("policy", "node") if len({site[name] for _, site in billed}) > 1]
        has_range = any("saving_range_usd" in site for _, site in billed)
        columns = _BILL_COLUMNS | (_RANGE_COLUMNS if has_range else {})
        _print_cases(billed, columns | (_BEYOND_THE_BILL_COLUMNS if has_more else {}), varied)


def _print_cases(cases: list[tuple[Totals, Totals]], columns: _Columns, names: list[str]) -> None:
    """`names` are the fields that tell one case from another."""
    columns, rows = columns | _LOSS_COLUMNS, []
    for summary, site in cases:
        case = [site[name] for name in names]
        if len(summary["sites"]) > 1 or not names:
            case.append(site["site"])
        varied = summary.get("varied", {})
        rows.append([" ".join(case), *varied.values(), *(cell(site) for cell in columns.values())])
    print_table(["Case" if names else "Site", *varied, *columns], rows, text_columns=1 + len(varied))


def _billed_sites(summary: Totals) -> list[Totals]:
    return [site for site in summary["sites"] if "bill_usd" in site]


def _ranked(summary: Totals) -> list[Totals]:
    if summary["has_rates_as_sites"]:
        return sorted(summary["sites"], key=lambda site: site.get("bill_usd", 0))
    return list(summary["sites"])


def _has_more_than_a_bill(site: Totals) -> bool:
    is_value_apart = site["value_usd"] is not None and abs(site["value_usd"] - site["saving_usd"]) >= 1
    return bool(site["active_days"] or is_value_apart)


def _is_in_market(summary: Totals) -> bool:
    return bool(summary["active_days"]) or _billed_sites(summary) != summary["sites"]


def _notes(summary: Totals) -> list[str]:
    notes = []
    if _billed_sites(summary) and not summary["has_rates_as_sites"]:
        ours, plain = dollars(summary["bill_usd"]), dollars(summary["plain_bill_usd"])
        notes.append(f"Retail bills: {ours}, against {plain} with plain charging.")
    notes += [*filter(None, [tag_text(summary)]), loss_text(summary), *assumption_texts(summary)]
    if _is_in_market(summary):
        notes.append(f"Battery throughput: {summary['throughput_mwh']:,.1f} MWh.")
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
