"""`evagg check`."""

import json
from typing import Annotated

import typer

from evagg_cli import options
from evagg_core import InputError


def check(
    is_repairing: Annotated[
        bool, typer.Option("--repair", help="Move damaged and stray files aside. Nothing is deleted.")
    ] = False,
    as_json: options.AsJson = False,
) -> None:
    """Read every file of the store. Exits 1 if any is damaged or stray, and is still in place."""
    from evagg_core.settings import load_settings
    from evagg_core.store import Store
    from evagg_core.store.check import check, repair

    store = Store(load_settings().store)
    if not store.exists and not any(store.root.glob("*/**/*.parquet")):
        raise InputError(f"There is no store at {store.root}. Point EVAGG_STORE at one.")
    findings = repair(store, check(store)) if is_repairing else check(store)
    is_sound = is_repairing or not findings
    if as_json:
        print(json.dumps({"is_sound": is_sound, "files": list(map(vars, findings))}, indent=2, default=str))
    else:
        for each in findings:
            moved = f"\n  Moved to {each.moved_to}." if each.moved_to else ""
            print(f"{each.problem}: {each.path} {each.reason}.{moved}\n  {each.cure}")
        print(f"{store.root} is sound." if is_sound else "`evagg check --repair` moves these aside.")
    raise typer.Exit(int(not is_sound))
