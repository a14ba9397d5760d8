"""Gather rows cheaply, to make one frame per table when it is time to write."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from evagg_core.store.schema import TIME, OnRepeat, Table


class Rows:
    """Rows that wait to be written, by table."""

    def __init__(self) -> None:
        self._blocks: dict[Table, list[tuple[int, dict[str, Any]]]] = defaultdict(list)

    def add(self, table: Table, columns: dict[str, Any]) -> None:
        """Add one row, or as many as the arrays among `columns` hold. Times in arrays are Unix seconds."""
        count = next((len(value) for value in columns.values() if isinstance(value, np.ndarray)), 1)
        if count:
            self._blocks[table].append((count, columns))

    def extend(self, other: "Rows", *only: Table) -> None:
        for table, blocks in other._blocks.items():
            if table in only or not only:
                self._blocks[table] += blocks

    def frames(self) -> dict[Table, pd.DataFrame]:
        return {table: _frame(table, blocks) for table, blocks in self._blocks.items()}


def _frame(table: Table, blocks: list[tuple[int, dict[str, Any]]]) -> pd.DataFrame:
    which_block = np.repeat(np.arange(len(blocks)), [count for count, _ in blocks])
    columns = {}
    for name in blocks[0][1]:
        values = [block[name] for _, block in blocks]
        if not isinstance(values[0], np.ndarray):
            columns[name] = pd.Series(values).array.take(which_block)
        elif table.schema.field(name).type == TIME:
            columns[name] = pd.to_datetime(np.concatenate(values).round().astype(int), unit="s", utc=True)
        else:
            columns[name] = np.concatenate(values)
    rows = pd.DataFrame(columns)
    return rows.drop_duplicates(list(table.key), keep="last") if table.on_repeat is OnRepeat.REPLACE else rows
