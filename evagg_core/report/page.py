"""Gather the runs' figures and write the page."""

from collections.abc import Mapping, Sequence
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from plotly.offline import get_plotlyjs

from evagg_core import __version__
from evagg_core.backtest.stored import configs_of, differences, settings_texts, used_settings
from evagg_core.backtest.summary import RunRows, summarise_rows
from evagg_core.books.losses import LOSS_MEANINGS
from evagg_core.errors import InputError
from evagg_core.output import replacing
from evagg_core.report import bills, flags, foresight, habits, money, one_day, sweeps
from evagg_core.report.selection import Selection
from evagg_core.report.source import Row, Source
from evagg_core.store import Store
from evagg_core.store.sql import connect
from evagg_core.text import dollars, percent
from evagg_core.value.columns import TOTALS

_VIEWS = (
    *("market", "configs", "runs", "forecasts", "forecasts_all", "forecast_errors", "plans", "plan_curves"),
    *("bids", "bids_all", "settlements", "settlements_all", "days", "bills", "loads"),
)
_CHARTED = ("name", "cumulative", "by_hour", "forecast_quality", "outcomes")
_KIND = "a report of evagg's"
_BLANK = "\N{EN DASH}"


def write_report(
    store: Store,
    runs: Sequence[str],
    output: Path,
    selection: Selection | None = None,
    answers: Mapping[str, Sequence[str]] | None = None,
) -> None:
    """Report on the named runs, in that order, or on every run if none is named.

    `answers` are sentences under their questions, the last folded. They take the place of the flags.
    """
    selection = selection or Selection()
    names = selection.runs(store, runs)
    with connect(store, _VIEWS) as connection:
        selection.narrow(connection, _VIEWS)
        one_day.find_days_off(connection)
        sources = [Source(connection, name) for name in names]
        described = [_describe(store, source) for source in sources]
        for run, own in zip(described, differences([run["settings"] for run in described]), strict=True):
            run["differs_in"] = settings_texts(own)
        in_market = [source for source, run in zip(sources, described, strict=True) if run["is_in_market"]]
        fleets = habits.fleets(store, in_market)
    if not runs:
        described.sort(key=sweeps.order)
    page = _render(described, fleets, answers or {})
    with replacing(output, _KIND, _is_report):
        output.parent.mkdir(parents=True, exist_ok=True)
        output.write_text(page, encoding="utf-8")


def check_output(output: Path) -> None:
    """Refuse, before any long work, a file that a report may not replace."""
    with replacing(output, _KIND, _is_report):
        if output.is_dir():
            raise InputError(f"{output} is a folder. Name a file.")


def _is_report(path: Path) -> bool:
    with path.open("rb") as file:
        return b"<title>evagg report" in file.read(2048)


def _describe(store: Store, source: Source) -> Row:
    # The totals come from the same moment as the rest, so a write in between cannot set them apart.
    rows = RunRows.read(source.table)
    configs = configs_of(store, source.run, rows.plans, rows.days)
    totals = summarise_rows(store, source.run, rows, configs)
    run: Row = {
        "run": source.run,
        "totals": totals,
        "settings": used_settings(store, source.run, rows.plans, rows.days, configs),
        "flags": flags.run_flags(source, totals),
        "period": money.period(source),
        "is_in_market": bills.is_in_market(source),
        "billed": bills.billed_sites(source, totals) if len(rows.bills) else [],
    }
    return run | _market_figures(source, run["period"]) if run["is_in_market"] else run


def _market_figures(source: Source, period: Row) -> Row:
    quality, days = foresight.forecast_quality(source), one_day.days_by_site(source)
    return {
        "cumulative": money.cumulative(source),
        "cases": money.cases(source),
        "against_meter": money.against_meter(source),
        "by_hour": habits.by_hour(source),
        "calendar": one_day.calendar(source, period, list(days)),
        "forecast_quality": quality,
        "errors": {series: foresight.headline_errors(quality, series) for series in foresight.SERIES},
        "plan_quality": foresight.plan_quality(source),
        "outcomes": foresight.outcomes(source),
        "turned_down": foresight.turned_down(source),
        "days": days,
    }


def _render(all_runs: list[Row], fleets: list[Row], answers: Mapping[str, Sequence[str]]) -> str:
    runs = [run for run in all_runs if run["is_in_market"]]
    billed = [site for run in all_runs for site in run["billed"]]
    is_one_site = len(billed) > 1 and len({site["site"] for site in billed}) == 1
    best = sweeps.best_runs(all_runs)
    for run, name in zip(all_runs, sweeps.short_names([run["run"] for run in all_runs]), strict=True):
        run["name"], run["totals"]["is_best"] = name, run["run"] in best
        for site in run["billed"]:
            in_run = f" in {name}" if len(all_runs) > 1 else ""
            site |= {"name": name if is_one_site else site["site"] + in_run, "is_best": run["run"] in best}
    scripts = [
        "charts",
        *(["bills"] if billed else []),
        *(["overview", "calendar", "one_day"] if runs else []),
    ]
    environment = Environment(
        loader=PackageLoader("evagg_core.report", "assets"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    environment.filters.update(usd=_usd, share=_share, number=_number)
    assets = files("evagg_core.report") / "assets"
    booked = [total for total in TOTALS if any(run["totals"][total.name] for run in runs)]
    series = {
        name: label
        for name, label in foresight.SERIES.items()
        if not name.startswith("rmccp_") or any(any(run["errors"][name]) for run in runs)
    }
    charted = [
        {name: run[name] for name in _CHARTED}
        | run["calendar"]
        | {"sites": list(run["days"]), "policy": run["totals"]["policy"]}
        for run in runs
    ]
    return environment.get_template("page.html.jinja").render(
        answers=answers,
        all_runs=all_runs,
        runs=runs,
        booked=booked,
        booked_beside_bills=[t for t in TOTALS if any(site["totals"].get(t.name) for site in billed)],
        billed=billed,
        billed_by="Run" if is_one_site else "Site",
        rankings=bills.rankings(billed),
        flags=flags.gather(all_runs),
        series=series,
        data={
            "runs": charted,
            "fleets": fleets,
            "costs": [(t.name, t.label) for t in booked if t.is_cost],
            "series": series,
            "peak_days": [site["peak_day"] | {"name": site["name"]} for site in billed],
        },
        loss_meanings=LOSS_MEANINGS,
        version=__version__,
        blank=_BLANK,
        style=(assets / "page.css").read_text("utf-8"),
        scripts=[get_plotlyjs(), *((assets / f"{name}.js").read_text("utf-8") for name in scripts)],
    )


def _usd(usd: float | None, decimals: int = 0) -> str:
    return _BLANK if usd is None else dollars(usd, decimals)


def _share(share: float | None) -> str:
    return _BLANK if share is None else percent(share)


def _number(number: float, decimals: int = 0) -> str:
    return f"{number:z,.{decimals}f}"
