"""Match and group rows by some of their columns. On tables this small, a join costs several times as much."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa


def codes(columns: Sequence[str], *tables: pa.Table) -> np.ndarray:
    """Number the rows of all `tables` from 0, so that rows with equal values share a number."""
    found = np.zeros(sum(map(len, tables)), dtype=np.int64)
    for name in columns:
        own = _numbered(pa.concat_arrays([rows[name].combine_chunks() for rows in tables]))
        if own.any():
            found = pd.factorize(found * (own.max() + 1) + own)[0] if found.any() else own
    return found


def positions(rows: pa.Table, others: pa.Table, columns: Sequence[str]) -> np.ndarray:
    """Return where each row's values last occur in `others`, or -1."""
    both = codes(columns, rows, others)
    return _last_of_each(both[len(rows) :], len(both))[both[: len(rows)]]


def is_among(rows: pa.Table, others: pa.Table, columns: Sequence[str]) -> np.ndarray:
    return positions(rows, others, columns) >= 0


def lasts(rows: pa.Table, columns: Sequence[str]) -> np.ndarray:
    """Return where each set of values last occurs."""
    own = codes(columns, rows)
    return _last_of_each(own, own.max(initial=-1) + 1)


def _numbered(values: pa.Array) -> np.ndarray:
    # A month of signal has over a million times, on which Arrow's hash is slow and large.
    if pa.types.is_timestamp(values.type):
        times = values.to_numpy(zero_copy_only=False)
        if (times[1:] > times[:-1]).all():
            return np.arange(len(times))
        return pd.factorize(times, use_na_sentinel=False)[0]
    return values.dictionary_encode(null_encoding="encode").indices.to_numpy().astype(np.int64)


def _last_of_each(numbers: np.ndarray, count: int) -> np.ndarray:
    last = np.full(count, -1)
    np.maximum.at(last, numbers, np.arange(len(numbers)))
    return last
