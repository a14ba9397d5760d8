"""What the releases offered, from `released.toml`, and ways to compare that allow additions."""

import asyncio
import itertools
import json
import shutil
import tomllib
import zipfile
from collections import Counter
from pathlib import Path

import duckdb
import pytest

from evagg_core import query
from tests.chargers.rig import Rig
from tests.chargers.simulated import Car, Charger
from tests.live.world import at
from tests.support import FIXTURES

RELEASED = tomllib.loads((FIXTURES / "released.toml").read_text())
_JSON_TYPES = {bool: "flag", int: "number", float: "number", str: "text", list: "list", dict: "object"}


def unpack(store_format):
    """Put a released site's whole folder in the current one."""
    shutil.rmtree("parquet_store", ignore_errors=True)
    with zipfile.ZipFile(FIXTURES / f"store-format-{store_format}.zip") as archive:
        archive.extractall()


def finish_open_stays(day, cards, transactions):
    """Start the gateway that stopped at 09:17:50, with two cars charging since 09:16. Return their stays."""
    rig, cars = Rig(), [Car(card, taken_kwh=0.179) for card in cards]
    rig.time = at(f"{day} 09:17:50").timestamp()
    for number, version in ((1, "1.6"), (2, "2.0.1")):
        charger = Charger(f"CP{number}", f"made-up-key-{number}", rig.now, version)
        charger.car, charger.transaction = cars[number - 1], {"id": transactions[number - 1]}
        charger.register_wh, charger.power_kw, charger._sequence = 100_179, 6.323, itertools.count(12)
        rig.chargers.append(charger)

    async def finish():
        await rig.start()
        await rig.reconnect()
        await rig.run(20)
        for charger in rig.chargers:
            await charger.unplug()
        return await rig.stays()

    stays = sorted(asyncio.run(finish()), key=lambda each: each.basis != "listed")
    times = [(at(each.arrival_utc), at(each.left_utc).timestamp()) for each in stays]
    assert times == [(at(f"{day} 09:16"), rig.time)] * 2
    assert [each.energy_kwh for each in stays] == pytest.approx([car.taken_kwh for car in cars], abs=0.002)
    return stays


def lost_rows(released, kept=None):
    """Return the rows of a `released` store, read with DuckDB alone, that `query` no longer gives.

    After live runs, `kept` has the condition for the rows that must stay, in each table that they write over.
    """
    views, parts = set(query("SELECT table_name FROM information_schema.tables")["table_name"]), []
    with duckdb.connect() as unaided:
        unaided.execute("SET TimeZone = 'UTC'")
        for table in (path for path in Path(released).glob("[!._]*") if path.is_dir()):
            view = f"{table.name}_all" if f"{table.name}_all" in views else table.name
            rows = unaided.read_parquet(f"{table}/**/*.parquet", hive_partitioning=False)
            rows.create_view(view)
            cells = ", ".join(f'"{name}"' for name in rows.columns if not (kept and name == "is_current"))
            condition = (kept or {}).get(view, "true")
            parts.append(
                f"SELECT '{view} ' || struct_pack({cells})::VARCHAR AS cells FROM {view} WHERE {condition}"
            )
        sql = " UNION ALL ".join(parts)
        were = Counter(unaided.sql(sql).df()["cells"])
    assert len(parts) > 15
    return list(were - Counter(query(sql)["cells"]))


def fields(value, prefix=""):
    """Yield the path and type of each field, at any depth."""
    for each in value if isinstance(value, list) else ():
        yield from fields(each, prefix)
    for name, each in value.items() if isinstance(value, dict) else ():
        yield prefix + name, _JSON_TYPES.get(type(each))
        yield from fields(each, f"{prefix}{name}.")


def check_fields(value, *shapes):
    """Check that `value` has every field of these entries of `json`, each of its type or null."""
    released = dict(each.split(":") for shape in shapes for each in RELEASED["json"][shape].split())
    offered = set(fields(value))
    assert not set(released) - {name for name, _ in offered}, shapes
    assert not {(name, kind) for name, kind in offered if kind and kind != released.get(name, kind)}, shapes


def printed(result, exit_code=0):
    assert result.returncode == exit_code, result.stderr
    return json.loads(result.stdout)
