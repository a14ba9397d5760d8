"""Match and group rows by some of their columns. On tables this small, a join costs several times as much."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa


def codes(columns: Sequence[str], *tables: pa.Table) -> np.ndarray:
    """Number the rows of all `tables` from 0, so that rows with equal values share a number."""
    found = np.zeros(sum(map(len, tables)), dtype=np.int64)
    for name in columns:
        values = pa.concat_arrays([rows[name].combine_chunks() for rows in tables])
        own = values.dictionary_encode(null_encoding="encode")
        if (count := len(own.dictionary)) > 1:
            found = pd.factorize(found * count + own.indices.to_numpy())[0]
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


def _last_of_each(numbers: np.ndarray, count: int) -> np.ndarray:
    last = np.full(count, -1)
    np.maximum.at(last, numbers, np.arange(len(numbers)))
    return last
