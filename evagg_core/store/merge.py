"""Combine new rows with a file's stored rows, by the table's rule for repeated keys."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from evagg_core.store.schema import OnRepeat, Table

_SAME_WITHIN = 1e-9  # so that rounding noise makes no revision


def merge(table: Table, stored: pd.DataFrame | None, new: pd.DataFrame) -> pd.DataFrame | None:
    """Return the file's next contents, or None if the write changes nothing."""
    if table.on_repeat is OnRepeat.REVISE:
        return _revise(table, stored, new)
    if stored is None:
        return _in_order(table, new)
    if table.on_repeat is OnRepeat.KEEP:
        added = new[~_is_among(new, stored, table.key)]
    else:
        added = new[_differs(table, new, stored, _positions(new, stored, table.key))]
        stored = stored[~_is_among(stored, added, table.key)]
    return _in_order(table, pd.concat([stored, added])) if len(added) else None


def _revise(table: Table, stored: pd.DataFrame | None, new: pd.DataFrame) -> pd.DataFrame | None:
    if stored is None or stored.empty:
        return _in_order(table, _elect(table, new.assign(revision=1, is_current=True)))
    latest = _positions(new, stored, table.key)
    is_added = _differs(table, new, stored, latest)
    is_retired = np.zeros(len(stored), dtype=bool)
    if table.scope:
        is_added |= ~stored["is_current"].to_numpy()[latest]
        is_retired = _is_among(stored, new, table.scope) & ~_is_among(stored, new, table.key)
        is_retired &= stored["is_current"].to_numpy()
    if not is_added.any() and not is_retired.any():
        return None
    revision = np.where(latest < 0, 0, stored["revision"].to_numpy()[latest]) + 1
    added = new.assign(revision=revision, is_current=True)[is_added]
    is_retired |= _is_among(stored, added, table.key)
    kept = stored.assign(is_current=stored["is_current"] & ~is_retired)
    return _in_order(table, _elect(table, pd.concat([kept, added], ignore_index=True)))


def _elect(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    if not table.rivals:
        return rows
    newest = rows.sort_values("revision", kind="stable").drop_duplicates(list(table.key), keep="last")
    ranked = newest.sort_values([*table.precedence, *table.key], kind="stable")
    winners = ranked.drop_duplicates(list(table.rivals), keep="last").index
    return rows.assign(is_current=rows.index.isin(winners))


def _in_order(table: Table, rows: pd.DataFrame) -> pd.DataFrame:
    return rows.sort_values([*table.key, *({"revision"} & set(rows.columns))], kind="stable")


def _is_among(rows: pd.DataFrame, others: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    return _positions(rows, others, columns) >= 0


def _positions(rows: pd.DataFrame, others: pd.DataFrame, columns: Sequence[str]) -> np.ndarray:
    """Return where each row's values last occur in `others`, or -1. A join costs several times as much."""
    codes = np.zeros(len(rows) + len(others), dtype=np.int64)
    for name in columns:
        own, values = pd.factorize(pd.concat([rows[name], others[name]]), use_na_sentinel=False)
        codes = pd.factorize(codes * len(values) + own)[0]
    last = np.full(len(codes), -1)
    np.maximum.at(last, codes[len(rows) :], np.arange(len(others)))
    return last[codes[: len(rows)]]


def _differs(table: Table, new: pd.DataFrame, stored: pd.DataFrame, positions: np.ndarray) -> np.ndarray:
    differs = positions < 0
    if differs.all():
        return differs
    old = stored.iloc[positions.clip(0)]
    for column in table.columns:
        if column.name in table.key or column.is_stamp:
            continue
        ours, theirs = new[column.name].array, old[column.name].array
        same = np.abs(np.subtract(ours, theirs)) <= _SAME_WITHIN if ours.dtype.kind == "f" else ours == theirs
        differs |= ~(np.asarray(same, dtype=bool) | (ours.isna() & theirs.isna()))
    return differs
