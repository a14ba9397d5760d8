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
        added = new[_differs(table, new, _matching(table, new, stored))]
        stored = stored[~_is_among(stored, added, table.key)]
    return _in_order(table, pd.concat([stored, added])) if len(added) else None


def _revise(table: Table, stored: pd.DataFrame | None, new: pd.DataFrame) -> pd.DataFrame | None:
    if stored is None:
        return _in_order(table, _elect(table, new.assign(revision=1, is_current=True)))
    latest = _matching(table, new, stored.drop_duplicates(list(table.key), keep="last"))
    is_added = _differs(table, new, latest)
    is_retired = np.zeros(len(stored), dtype=bool)
    if table.scope:
        is_added |= latest["is_current"].eq(False).to_numpy()
        is_retired = _is_among(stored, new, table.scope) & ~_is_among(stored, new, table.key)
        is_retired &= stored["is_current"].to_numpy()
    if not is_added.any() and not is_retired.any():
        return None
    revision = latest["revision"].fillna(0).to_numpy(dtype=int) + 1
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
    found = others[list(columns)].drop_duplicates()
    return (
        rows[list(columns)].merge(found, how="left", indicator=True)["_merge"].eq("both").to_numpy(copy=True)
    )


def _matching(table: Table, new: pd.DataFrame, stored: pd.DataFrame) -> pd.DataFrame:
    return new[list(table.key)].merge(stored, how="left", on=list(table.key), indicator=True)


def _differs(table: Table, new: pd.DataFrame, old: pd.DataFrame) -> np.ndarray:
    differs = old["_merge"].eq("left_only").to_numpy(copy=True)
    for column in table.columns:
        if column.name in table.key or column.is_stamp:
            continue
        ours, theirs = new[column.name].reset_index(drop=True), old[column.name]
        same = (ours - theirs).abs() <= _SAME_WITHIN if ours.dtype.kind == "f" else ours == theirs
        differs |= ~(same | (ours.isna() & theirs.isna())).to_numpy(dtype=bool)
    return differs
