"""`evagg import` and `evagg ingest`: market data into the store."""

import sys
from datetime import UTC, date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from evagg_cli import options
from evagg_cli.terminal import print_table
from evagg_core import EvaggError, InputError

if TYPE_CHECKING:
    from evagg_core.pjm.ingest import Fetched
    from evagg_core.store import Store

_LIVE_DAYS = 7


def import_(
    files: Annotated[
        list[Path] | None,
        typer.Argument(metavar="FILE...", help="CSV, JSON, Parquet or xlsx; plain, gz or zip."),
    ] = None,
    timezone: Annotated[
        str | None,
        typer.Option(metavar="ZONE", help="The zone of signal or gridstatus times that name none."),
    ] = None,
    undo: Annotated[str | None, typer.Option(metavar="ID", help="Withdraw one import instead.")] = None,
) -> None:
    """Store downloaded price, mileage, load and signal files. If any is bad, nothing is stored."""
    from evagg_core import import_files
    from evagg_core.files.grid import listed

    if bool(files) == (undo is not None):
        raise InputError("Give either files to import, or --undo with an id from the `imports` table.")
    if not files:
        return _undo(str(undo).strip())
    imported = import_files(files, timezone=timezone, progress=_say)
    rows = [
        (name, source, listed(nodes, 3), first or "", last or "", hours, incomplete)
        for name, source, nodes, first, last, hours, incomplete, *_ in imported.itertuples(index=False)
    ]
    print_table(("file", "read as", "nodes", "from", "to", "hours", "incomplete"), rows, 5)
    made = imported.dropna(subset="import_id").drop_duplicates("import_id")
    for each in made.itertuples():
        changes = f"added {each.rows_added} values and changed {each.rows_changed}"
        print(f"Import {each.import_id} of {each.file} {changes}.")
    if made.empty:
        _say("No hourly value was added or changed.")
    return None


def _undo(import_id: str) -> None:
    from evagg_core.clock import eastern_text
    from evagg_core.live.planned_days import Failures, settle_ended_hours
    from evagg_core.settings import Site, load_settings
    from evagg_core.store import Store
    from evagg_core.store.undo import reopen, withdraw

    settings = load_settings()
    values = withdraw(store := Store(settings.store), import_id, datetime.now(UTC))
    print(f"Withdrew the {len(values)} values of import {import_id}.")
    if len(gaps := values["hour_utc"][values["value_now"].isna()]):
        span = f"from {eastern_text(gaps.min())} to {eastern_text(gaps.max())}"
        print(
            f"{len(gaps)} of them, {span}, have no other value. Import or `evagg ingest --force` those days."
        )
    settled_at, failures = reopen(store, values), Failures()
    removed = settled_at.keys() - {site.name for site in settings.sites}
    for sites in (*settings.pools.values(), *([Site.model_validate({"name": name})] for name in removed)):
        # As of their last run, so that nothing else changes and a replayed store keeps its place in time.
        if moments := [settled_at[site.name] for site in sites if site.name in settled_at]:
            settle_ended_hours(store, sites, max(moments), failures, sites[0].name in removed)
    if failures:
        causes = " ".join(f"{site}: {error}" for site, error in failures.items())
        raise EvaggError(f"Not every site was settled again. {causes} Then run this again.")
    if settled_at:
        print("Live settlements no longer rest on them.")


def ingest(
    first: Annotated[str | None, typer.Option("--from", metavar="DAY", help="The first Eastern day.")] = None,
    last: Annotated[
        str | None, typer.Option("--to", metavar="DAY", help="The last; by default, the latest posted.")
    ] = None,
    nodes: Annotated[
        list[str] | None,
        typer.Option(
            "--node", metavar="NODE", help="A name or pnode id; repeatable. By default, the sites'."
        ),
    ] = None,
    force: Annotated[bool, typer.Option("--force", help="Fetch days that the store already has.")] = False,
) -> None:
    """Fetch from PJM Data Miner 2. With no days, refresh the live data. Needs PJM_API_KEY."""
    from evagg_core.clock import parse_day
    from evagg_core.pjm.client import read_key
    from evagg_core.pjm.due import check_days
    from evagg_core.pjm.ingest import IngestError

    first_day = None if first is None else parse_day(first, "--from")
    days = check_days(first_day, None if last is None else parse_day(last, "--to"), force)
    if not all(node.strip() for node in nodes or ()):
        raise InputError("--node is blank. Give a name such as PJM-RTO, or a pnode id.")
    store = options.store()
    read_key()
    try:
        fetched = _ingest(store, nodes or [], days, force)
    except IngestError as error:
        _print_coverage(store, error.fetched, days)
        raise
    _print_coverage(store, fetched, days)


def _ingest(store: "Store", nodes: list[str], days: tuple[date, date] | None, force: bool) -> "Fetched":
    """Run the flow on a server that is set or running. Nobody would look at a temporary one."""
    from evagg_cli.prefect_session import connect_prefect, is_configured, join_store_server
    from evagg_core.live.ingesting import export_store, fetch_market, run_ingest
    from evagg_core.settings import load_settings
    from evagg_core.settings.last_good import keep_settings

    if is_configured() or join_store_server():
        connect_prefect()
        from flows.ingest import ingest as ingest_flow

        first, last = days or (None, None)
        return ingest_flow(first, last, nodes, force)
    settings = load_settings()
    if days is None:  # a refresh is a live run
        keep_settings()
    return run_ingest(
        lambda: fetch_market(store, settings, nodes, days, force), lambda: export_store(settings)
    )


def _print_coverage(store: "Store", fetched: "Fetched", days: tuple[date, date] | None) -> None:
    from evagg_core.clock import DAY, eastern_text, floor_hour, local_time
    from evagg_core.pjm.coverage import coverage

    now = floor_hour(datetime.now(UTC))
    start, end = (local_time(days[0]), local_time(days[1] + DAY)) if days else (now - _LIVE_DAYS * DAY, now)
    period = f"{days[0]} to {days[1]}" if days else f"the last {_LIVE_DAYS} days"
    news = f"{fetched.added} were new and {fetched.changed} had changed"
    print(f"Fetched {fetched.values} values in {fetched.requests} requests; {news}. Hours held for {period}:")
    rows = [
        (
            held.series,
            held.node,
            held.hours,
            held.unverified_hours,
            held.incomplete_hours,
            held.missing_hours,
            eastern_text(held.gaps[0][0]) if held.gaps else "",
        )
        for held in coverage(store, fetched.nodes, start, end)
    ]
    print_table(("series", "node", "hours", "unverified", "incomplete", "missing", "first gap"), rows, 2)
    if any(row[0] == "signal_up" and not row[2] for row in rows):
        print("The signal is not in Data Miner. `evagg import` reads PJM's signal files.")


def _say(message: str) -> None:
    print(message, file=sys.stderr, flush=True)
