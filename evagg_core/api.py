"""The calls behind `evagg import`, `fleet` and `report`. Each loads only what it uses."""

from collections.abc import Callable, Iterable
from datetime import date
from pathlib import Path
from typing import Any

import pandas as pd

from evagg_core.clock import local_day, parse_day
from evagg_core.errors import InputError
from evagg_core.settings import load_settings


def import_files(
    files: str | Path | Iterable[str | Path],
    *,
    timezone: str | None = None,
    store: str | Path | None = None,
    progress: Callable[[str], None] = lambda _: None,
) -> pd.DataFrame:
    """Store downloaded files, or if any is bad, none. Return a row for each table that they held."""
    from evagg_core.files.moments import zone_flag
    from evagg_core.pjm import importing
    from evagg_core.store import Store

    if not (paths := [Path(file).expanduser() for file in _several(files)]):
        raise InputError("There is no file to import. Check the folder and the pattern.")
    settings, zone = load_settings(overrides={"store": store}), zone_flag(timezone or None)
    opened, names = Store(settings.store), settings.pjm_regulation_names
    return pd.DataFrame(
        {
            "table": table.name,
            "read_as": table.source,
            "nodes": list(table.nodes),
            "first_day": table.first_hour and local_day(table.first_hour),
            "last_day": table.last_hour and local_day(table.last_hour),
            "hours": table.hours,
            "incomplete_hours": table.incomplete_hours,
            "file": table.origin.source,
            "import_id": table.origin.import_id or None,
            "rows_added": table.origin.rows_added,
            "rows_changed": table.origin.rows_changed,
        }
        for table in importing.import_files(opened, paths, zone=zone, names=names, progress=progress)
    )


def fleet_from_log(log: str | Path, **flags: Any) -> pd.DataFrame:
    """Return the fleet that `evagg fleet LOG` writes. `attrs["account"]` says how it was made."""
    from evagg_core.stays.fleet_file import fleet_table
    from evagg_core.stays.logs import fleet_by_flags

    fleet, account = fleet_by_flags(Path(log).expanduser(), flags, load_settings().sites[0])
    table = fleet_table(fleet)
    table.attrs["account"] = account
    return table


def write_report(
    output: str | Path = "report.html",
    *,
    runs: str | Iterable[str] = (),
    sites: str | Iterable[str] = (),
    first_day: date | str | None = None,
    last_day: date | str | None = None,
    store: str | Path | None = None,
) -> Path:
    """Write the report of these runs, sites and days, or by default of all. Return its full path."""
    from evagg_core import report
    from evagg_core.store import Store

    first = date.min if first_day is None else parse_day(first_day, "--from")
    last = date.max if last_day is None else parse_day(last_day, "--to")
    opened, path = Store(load_settings(overrides={"store": store}).store), Path(output).expanduser()
    report.write_report(opened, _several(runs), path, report.Selection(_several(sites), first, last))
    return path.absolute()


def _several(given: Any) -> list[Any]:
    return [given] if isinstance(given, str | Path) else list(given)
