"""Read a Parquet file's columns as text, so that they pass the same checks as a CSV's."""

from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from evagg_core.errors import InputError
from evagg_core.files.sheet import Sheet
from evagg_core.files.text import PADDING, cell_text
from evagg_core.files.unpack import Member, check_table

_CELL_BYTES = 8  # the least that a cell takes once read, however well it was packed


def read_parquet(member: Member) -> Sheet:
    try:
        file = pq.ParquetFile(pa.BufferReader(member.content))
        facts = file.metadata
        size_bytes = sum(facts.row_group(group).total_byte_size for group in range(facts.num_row_groups))
        check_table(member.name, max(size_bytes, facts.num_rows * facts.num_columns * _CELL_BYTES))
        table = file.read()
        table.validate(full=True)
        headings = [name.strip(PADDING) for name in table.column_names]
        return Sheet(member.name, headings, [*map(_texts, table.columns)], np.arange(len(table)) + 1)
    except (pa.ArrowException, OSError, ValueError, OverflowError) as error:
        raise InputError(
            f"{member.name} is a Parquet file that is damaged or cut short ({str(error).strip()}). "
            "Save or download it again."
        ) from None


def _texts(column: pa.ChunkedArray) -> pd.Series:
    with suppress(pa.ArrowNotImplementedError, pa.ArrowInvalid):
        texts = pd.Series(column.cast(pa.large_string()).fill_null(""), dtype="str")
        # Arrow spells a duration as a bare count, and an id or a count of milliseconds without its digits.
        is_rounded = pa.types.is_floating(column.type) and texts.str.contains("e+", regex=False).any()
        if not is_rounded and not pa.types.is_duration(column.type):
            return texts.str.strip(PADDING)
    return pd.Series(map(cell_text, column.to_pylist()), dtype="str")
