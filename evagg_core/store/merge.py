"""Combine new rows with a file's stored rows, by the table's rule for repeated keys."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from evagg_core.store.keys import is_among, lasts, positions
from evagg_core.store.schema import REAL, OnRepeat, Table

_SAME_WITHIN = 1e-9  # so that rounding noise makes no revision


def merge(table: Table, stored: pa.Table | None, new: pa.Table) -> pa.Table | None:
    """Return the file's next contents, or None if the write changes nothing."""
    if table.on_repeat is OnRepeat.REVISE:
        return _revise(table, stored, new)
    if not stored:
        return _sorted(new, table.key)
    if table.on_repeat is OnRepeat.KEEP:
        added = new.filter(~is_among(new, stored, table.key))
    else:
        added = new.filter(_differs(table, new, stored, positions(new, stored, table.key)))
        stored = stored.filter(~is_among(stored, added, table.key))
    return _sorted(pa.concat_tables([stored, added]), table.key) if added else None


def are_new(table: Table, stored: pa.Table, new: pa.Table) -> np.ndarray:
    """Mark the rows that say something else than their key's latest, leaving withdrawn rows aside."""
    stored = stored.take(_standing(stored))
    return _differs(table, new, stored, positions(new, stored, table.key))


def amend(table: Table, stored: pa.Table, rows: pa.Table) -> pa.Table:
    """Return the file's next contents, with `rows` in the place of their stored selves."""
    identity = [name for name in (*table.key, "revision") if name in table.names]
    rows = pa.concat_tables([stored.filter(~is_among(stored, rows, identity)), rows])
    return _elect(table, rows) if table.rivals else _sorted(rows, identity)


def _standing(rows: pa.Table) -> np.ndarray:
    """Return the positions of the rows that have not been withdrawn."""
    if "is_withdrawn" not in rows.column_names:
        return np.arange(len(rows))
    return np.flatnonzero(~rows["is_withdrawn"].to_numpy())


def _revise(table: Table, stored: pa.Table | None, new: pa.Table) -> pa.Table | None:
    if not stored:
        return _elect(table, _numbered(table, new, np.ones(len(new), dtype=np.int64)))
    latest, is_current = positions(new, stored, table.key), stored["is_current"].to_numpy()
    is_added = are_new(table, stored, new) if table.rivals else _differs(table, new, stored, latest)
    is_retired = np.zeros(len(stored), dtype=bool)
    if table.scope:
        is_added |= ~is_current[latest]
        is_retired = is_current & is_among(stored, new, table.scope) & ~is_among(stored, new, table.key)
    if not is_added.any() and not is_retired.any():
        return None
    revisions = np.where(latest < 0, 0, stored["revision"].to_numpy()[latest]) + 1
    added = _numbered(table, new, revisions).filter(is_added)
    is_retired |= is_among(stored, added, table.key)
    return _elect(table, pa.concat_tables([_marked(stored, is_current & ~is_retired), added]))


def _numbered(table: Table, new: pa.Table, revisions: np.ndarray) -> pa.Table:
    return pa.table([*new.columns, revisions, np.ones(len(new), dtype=bool)], schema=table.schema)


def _marked(rows: pa.Table, is_current: np.ndarray) -> pa.Table:
    at = rows.schema.get_field_index("is_current")
    return rows.set_column(at, rows.field(at), pa.array(is_current))


def _elect(table: Table, rows: pa.Table) -> pa.Table:
    """Put the rows in order, and of each set of rivals leave one current."""
    rows = _sorted(rows, [*table.key, "revision"])
    if not table.rivals:
        return rows
    if len(lasts(rows, table.rivals)) == len(_standing(rows)) == len(rows):
        return _marked(rows, np.ones(len(rows), dtype=bool))
    ranks = [*table.precedence, *table.key]
    contest = rows.select([*{*ranks, *table.rivals}]).append_column("row", pa.array(np.arange(len(rows))))
    contest = contest.take(_standing(rows))
    ranked = _sorted(contest.take(lasts(contest, table.key)), ranks)
    is_current = np.zeros(len(rows), dtype=bool)
    is_current[ranked["row"].to_numpy()[lasts(ranked, table.rivals)]] = True
    return _marked(rows, is_current)


def _sorted(rows: pa.Table, columns: Sequence[str]) -> pa.Table:
    return rows.sort_by([(name, "ascending") for name in columns])


def _differs(table: Table, new: pa.Table, stored: pa.Table, at: np.ndarray) -> np.ndarray:
    differs = at < 0
    if differs.all():
        return differs
    old = stored.take(at.clip(0))
    for column in table.columns:
        if column.name in table.key or column.is_stamp:
            continue
        ours, theirs = new[column.name], old[column.name]
        if column.type == REAL:
            differs |= ~np.isclose(ours.to_numpy(), theirs.to_numpy(), 0, _SAME_WITHIN, equal_nan=True)
        else:
            differs |= ~pc.coalesce(
                pc.equal(ours, theirs), pc.and_(ours.is_null(), theirs.is_null())
            ).to_numpy()
    return differs
