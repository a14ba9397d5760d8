"""Turn bytes into text, and any column into text."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import date, time, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from charset_normalizer import from_bytes

# How a parser says which cells are unusable, and why. It may return, so the parser must blank those cells.
Reject = Callable[[np.ndarray | pd.Series, str], None]

PADDING = " \t\r\n\x1a\x00\u00a0\u200b\u202f\u3000\ufeff"
NO_VALUE = ["", "null", "none", "na", "n/a", "#n/a", "nan", "nat", "<na>", "\\n"]  # in lower case
UTF_8, WINDOWS = "utf-8-sig", "cp1252"


def encoding_of(content: bytes) -> str:
    """Return one of the encodings that Excel writes. Tables are not prose, so none is dropped as untidy."""
    fits = from_bytes(content, cp_isolation=["utf_8", "utf_16"], threshold=100, preemptive_behaviour=False)
    return {"utf_8": UTF_8, "utf_16": "utf-16"}[fits[0].encoding] if fits else WINDOWS


def as_texts(cells: Sequence[object] | pa.ChunkedArray) -> pd.Series:
    """Spell the column of a workbook, of JSON or of Parquet as a CSV would, so that one parser reads all."""
    with suppress(pa.ArrowException, OverflowError, UnicodeError):
        if not isinstance(cells, pa.ChunkedArray) and {*map(type, cells)} in ({float}, {int}, {str}):
            cells = pa.chunked_array([cells])
        # Arrow spells a duration as a bare count, and an id or a count of milliseconds with an exponent.
        if isinstance(cells, pa.ChunkedArray) and not pa.types.is_duration(cells.type):
            is_long = pa.types.is_floating(cells.type) and pc.any(pc.greater(pc.abs(cells), 1e9)).as_py()
            if not is_long:
                return pd.Series(cells.cast(pa.large_string()).fill_null(""), dtype="str").str.strip(PADDING)
    cells = cells.to_pylist() if isinstance(cells, pa.ChunkedArray) else cells
    return pd.Series([*map(cell_text, cells)], dtype="str")


def cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e18 else repr(cell)
    if isinstance(cell, (date, time)):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    # JSON can escape half of a surrogate pair, which no encoding can hold.
    return "" if cell is None else str(cell).encode(errors="replace").decode().strip(PADDING)


def extracted(texts: pd.Series, pattern: str) -> pd.DataFrame:
    """Return a pattern's named groups in the upper case of each text, and "" for those that are absent."""
    found = pc.extract_regex(pa.array(texts.str.upper()), pattern)
    return pa.table(found.flatten(), names=[field.name for field in found.type]).to_pandas().fillna("")


def floats(texts: pd.Series) -> np.ndarray:
    """Return plain numbers, and NaN for blanks. Anything else raises ArrowInvalid."""
    return np.array(pa.array(texts.mask(texts == "")).cast(pa.float64()), dtype=float)


def sample(texts: pd.Series) -> pd.Series:
    """Return enough of a column's cells, none of them blank, to show how it is written."""
    return texts.iloc[np.flatnonzero(texts != "")[:1000]]
