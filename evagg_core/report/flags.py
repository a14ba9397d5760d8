"""What a reader must know before trusting the figures."""

from collections.abc import Sequence

from evagg_core.backtest.assumed import assumption_texts
from evagg_core.backtest.stale import STALE
from evagg_core.report.selection import WHOLE
from evagg_core.report.source import Row, Source
from evagg_core.store.tables.setup import LIVE

_COUNTED = {
    "Unfinished: repeat the backtest to resume it. Working days still missing": f"""
        SELECT coalesce(sum(working_days), 0) - (
            SELECT count(*) FROM {WHOLE}.days SEMI JOIN runs USING (run, site)
            WHERE run = $run AND isodow(operating_day) <= 5)
        FROM runs WHERE run = $run""",
    "Shadow mode: days on which no car was reported, so the cars are the fleet file's": f"""
        SELECT count(*) FROM days
        WHERE run = $run AND run = '{LIVE}' AND is_active AND cars_basis <> 'observed'""",
    "Planned days that are not over, and so are in no total": """
        SELECT count(*) FROM plans ANTI JOIN days USING (run, site, operating_day) WHERE run = $run""",
    "Provisional hours, which later data may change": """
        SELECT count(*) FROM settlements WHERE run = $run AND status = 'provisional'""",
    "Live hours whose energy rests on the model of the cars, and not on meters alone": f"""
        SELECT count(*) FROM settlements WHERE run = $run AND run = '{LIVE}' AND energy_basis = 'model'""",
    "Live hours scored from the model, and not from a meter": f"""
        SELECT count(*) FROM settlements WHERE run = $run AND run = '{LIVE}' AND score_method <> 'meter'""",
    "Live hours with no award on file, whose offer is taken as cleared": f"""
        SELECT count(*) FROM settlements WHERE run = $run AND run = '{LIVE}' AND is_award_assumed""",
    "Hours settled on unverified or incomplete prices": """
        SELECT count(*) FROM settlements WHERE run = $run AND NOT is_price_verified""",
    "Hours paid on a mileage ratio whose divisor was raised to 0.1": """
        SELECT count(*) FROM settlements WHERE run = $run AND is_mileage_floored""",
    "Plans made on an assumed signal or mileage": """
        SELECT count(DISTINCT (site, operating_day)) FROM forecasts
        WHERE run = $run AND stage = 'plan' AND basis = 'assumed'""",
}

_STATED = {
    # `summarise` says this too, but only once a day has ended.
    "The market is synthetic: these figures show the method, not PJM.": """
        SELECT count(*) FROM plans
        WHERE run = $run AND node IN (SELECT node FROM market WHERE is_synthetic)""",
    "The cars, and how they respond to an incentive, are assumed from the fleet file. "
    "Profit depends heavily on that.": f"""
        SELECT count(*) FROM days
        WHERE run = $run AND run <> '{LIVE}' AND cars_basis IN ('modelled', 'drawn')""",
    "Bills, and the savings on them, are for whole months, so they include days outside these dates.": f"""
        SELECT count(*) FROM {WHOLE}.days ANTI JOIN days USING (run, site, operating_day)
        JOIN bills USING (run, site) WHERE run = $run AND operating_day BETWEEN starts_on AND ends_on""",
    "The paper's rules see prices before PJM posts them, and treat the cars as one battery.": """
        SELECT count(*) FROM plans WHERE run = $run AND rules = 'paper'""",
    "Hindsight knows each day in advance. It is a bound that no real policy can reach.": """
        SELECT count(*) FROM plans WHERE run = $run AND policy = 'hindsight'""",
}


def run_flags(source: Source, summary: Row) -> list[str]:
    def count(sql: str) -> int:
        return int(source.row(f"SELECT ({sql}) AS count")["count"])

    stated = [text for text, sql in _STATED.items() if count(sql)]
    counted = [f"{text}: {found:,}." for text, sql in _COUNTED.items() if (found := count(sql)) > 0]
    return list(dict.fromkeys([*stated, *assumption_texts(summary), *summary["warnings"], *counted]))


def gather(runs: Sequence[Row]) -> list[Row]:
    """Say each thing once, naming its runs unless it is true of them all."""
    names_by_text: dict[str, list[str]] = {}
    for run in runs:
        for text in run["flags"]:
            names_by_text.setdefault(text, []).append(run["name"])
    flags = [
        {"text": text, "runs": names if len(names) < len(runs) else []}
        for text, names in names_by_text.items()
    ]
    if len({(*run["period"].values(), len(run["totals"]["sites"])) for run in runs}) > 1:
        flags.append(
            {"text": "These runs cover different days or sites, so their totals differ.", "runs": []}
        )
    return sorted(flags, key=lambda flag: (flag["text"] != STALE, bool(flag["runs"])))
