"""`evagg check`."""

import json
import sys
from typing import TYPE_CHECKING, Annotated

import typer

from evagg_cli import options
from evagg_core import InputError

if TYPE_CHECKING:
    from evagg_core.settings import Settings


def check(
    is_sending: Annotated[
        bool, typer.Option("--send", help="Also try PJM's key, and post a test to each webhook.")
    ] = False,
    is_repairing: Annotated[
        bool, typer.Option("--repair", help="Move damaged and stray files aside. Nothing is deleted.")
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Check the settings, the files that they name, and the store.

    Exits 1 if a damaged or stray file is still in the store, or if a test fails. Otherwise exits 2 for a
    fault in the settings.
    """
    from evagg_core.clock import Clock
    from evagg_core.live.edits import waiting_edits
    from evagg_core.live.health.inputs import send_tests
    from evagg_core.live.health.overview import edit_lines
    from evagg_core.settings.last_good import is_new
    from evagg_core.settings.load import config_path, load_settings
    from evagg_core.store import Store
    from evagg_core.store.check import check, repair

    settings, config = load_settings(), config_path()
    store = Store(settings.store)
    has_store = store.exists or any(store.root.glob("*/**/*.parquet"))
    if not (has_store or (config and is_new(config))):
        raise InputError(f"There is no store at {store.root}. Point EVAGG_STORE at one.")
    findings = repair(store, check(store)) if is_repairing else check(store)
    faults = _faults(settings, is_starting=is_sending or not has_store)
    sent = send_tests(settings, Clock()) if is_sending else {}
    is_damaged = bool(findings) and not is_repairing
    exit_code = 1 if is_damaged or any(sent.values()) else 2 if faults else 0
    if as_json:
        told = {"is_sound": not exit_code, "files": list(map(vars, findings)), "faults": faults, "sent": sent}
        print(json.dumps(told, indent=2, default=str))
        raise typer.Exit(exit_code)
    edits = [
        (site.name, edit) for site in settings.sites for edit in waiting_edits(store, site, Clock().now())
    ]
    print(*faults or ["The settings and their files are sound."], *edit_lines(edits), sep="\n")
    for name, error in sent.items():
        print(f"The test of {name} failed: {error}" if error else f"The test of {name} passed.")
    for each in findings:
        moved = f"\n  Moved to {each.moved_to}." if each.moved_to else ""
        print(f"{each.problem}: {each.path} {each.reason}.{moved}\n  {each.cure}")
    if is_damaged:
        print("`evagg check --repair` moves these aside.")
    elif not has_store:
        print(f"There is no store at {store.root} yet.")
    elif not exit_code:
        print(f"{store.root} is sound.")
    raise typer.Exit(exit_code)


def _faults(settings: "Settings", is_starting: bool) -> list[str]:
    """Backtests on imported files need no key, and may use the paper's rules."""
    from evagg_chargers.config import Config
    from evagg_core.clock import Clock
    from evagg_core.live.health.heartbeats import has_run_live
    from evagg_core.live.health.inputs import faults_of, input_faults, key_faults
    from evagg_core.settings.load import config_path
    from evagg_core.store import Store
    from evagg_core.store.tables.market import FETCHES

    store, has_file = Store(settings.store), config_path() is not None
    is_live = is_starting or (has_file and has_run_live(store))
    faults = input_faults(settings, Clock().now(), is_live)
    faults += [fault for fault in faults_of(Config.read) if not any(fault in each for each in faults)]
    if settings.signal_file and not settings.signal_file.is_file():
        faults.append(f"signal_file is {settings.signal_file}, but there is no such file. Mend its name.")
    if is_live or (has_file and (store.root / FETCHES.name).exists()):
        return faults + key_faults(settings)
    for fault in key_faults(settings) if has_file else ():
        print(f"evagg: Before a live run or an ingest: {fault}", file=sys.stderr)
    return faults
