"""What the releases offered, from `released.toml`, and ways to compare that allow additions."""

import json
import tomllib

from evagg_core import query
from tests.support import FIXTURES

RELEASED = tomllib.loads((FIXTURES / "released.toml").read_text())
_JSON_TYPES = {bool: "flag", int: "number", float: "number", str: "text", list: "list", dict: "object"}


def columns_of(view):
    """Return each released column's type."""
    return dict(each.split(":") for each in RELEASED["columns"][view.removesuffix("_all")].split())


def check_views(store_format):
    """Check the columns of every view, and that it has as many rows as its release saw."""
    offered = query("SELECT table_name, column_name, data_type FROM information_schema.columns")
    types = {(view, name): kind.replace(" ", "_") for view, name, kind in offered.to_numpy()}
    for view in {view for rows in RELEASED["rows"].values() for view in rows}:
        assert {name: types.get((view, name)) for name in columns_of(view)} == columns_of(view), view
    rows = RELEASED["rows"][store_format]
    counts = query(" UNION ALL ".join(f"SELECT '{view}', count(*) FROM {view}" for view in rows))
    assert dict(counts.to_numpy()) == rows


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
