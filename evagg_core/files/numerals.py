"""Read numbers as spreadsheets spell them, in any country."""

from collections.abc import Iterable
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from evagg_core.files.text import NO_VALUE, Reject

_PLAIN = r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?"
_EITHER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"  # 1,234 and 1.234 each have two readings
_SPELLED = {
    ".": r"[+-]?(\d*|[1-9]\d{0,2}(,\d{3})+)(\.\d*)?([eE][+-]?\d+)?",
    ",": r"[+-]?(\d*|[1-9]\d{0,2}(\.\d{3})+)(,\d*)?([eE][+-]?\d+)?",
}
_AS_GOOD_AS_INFINITE = 1e100  # programs write the largest float for no value, and sums of it overflow
_NOT_A_NUMBER = "which is not a finite number. Write it like 12.5."


def stored(cells: np.ndarray | pd.Series) -> np.ndarray | None:
    """Return a column that a workbook or JSON already holds as finite numbers and blanks, else None."""
    if isinstance(cells, pd.Series):
        return None
    kinds = set(map(type, cells))
    if not kinds <= {float, int, str, type(None)}:
        return None
    is_blank = np.zeros(len(cells), dtype=bool)
    if not kinds <= {float, int}:
        is_blank = np.equal(cells, "") | np.equal(cells, None)  # type: ignore[call-overload]
        if str in set(map(type, cells[~is_blank])):
            return None
        cells = np.where(is_blank, np.nan, cells)
    try:
        values = cells.astype(float)
    except OverflowError:
        return None
    return values if ((np.abs(values) < _AS_GOOD_AS_INFINITE) | is_blank).all() else None


def parse(texts: pd.Series, others: Iterable[pd.Series], may_use_commas: bool, reject: Reject) -> np.ndarray:
    """Return floats, NaN where blank. `others`, the sheet's other columns, can show the decimal mark."""
    if may_use_commas or not pc.all(pc.match_substring_regex(pa.array(texts), f"^({_PLAIN})?$")).as_py():
        is_blank = texts.str.lower().isin(NO_VALUE)
        texts = _respell(texts.mask(is_blank, ""), others, may_use_commas, reject)
        is_number = texts.str.fullmatch(_PLAIN)
        reject(~is_blank & ~is_number, _NOT_A_NUMBER)
        texts = texts.where(is_number, "")
    plain = pa.array(texts)
    values = np.array(pc.if_else(pc.equal(plain, ""), None, plain).cast(pa.float64()), dtype=float)
    is_infinite = np.abs(values) >= _AS_GOOD_AS_INFINITE
    reject(is_infinite, _NOT_A_NUMBER)
    return np.where(is_infinite, np.nan, values)


def _respell(
    texts: pd.Series, others: Iterable[pd.Series], may_use_commas: bool, reject: Reject
) -> pd.Series:
    texts = texts.str.replace("\u2212", "-").str.replace(r"^'|^(-?)\$ ?|^(\()\$", r"\1\2", regex=True)
    texts = texts.str.replace(r"^\((.+)\)$", r"-\1", regex=True)
    is_spaced = texts.str.fullmatch("[+-]?\\d{1,3}([ '\u00a0\u202f\u2019]\\d{3})+([.,]\\d*)?")
    texts = texts.mask(is_spaced, texts.str.replace(r"[^\d.,+-]", "", regex=True))
    if not texts.str.contains("[.,]").any():
        return texts
    mark = next(filter(None, map(_decimal_mark, chain([texts], others))), None)
    if mark is None:
        is_unclear = texts.str.fullmatch(_EITHER) & (texts.str.contains(",") | may_use_commas)
        reject(
            is_unclear,
            "and nothing shows whether that mark is for decimals or thousands. "
            "Write it without a thousands mark, or with a fourth decimal.",
        )
        texts, mark = texts.mask(is_unclear, ""), "."
    problem = f"which is not a number with {mark!r} for decimals, as the file's others are. Correct it."
    is_misspelt = ~texts.str.fullmatch(_SPELLED[mark])
    reject(is_misspelt & texts.str.fullmatch(r"[+-]?[\d.,]+"), problem)
    return texts.mask(is_misspelt, "").str.replace("," if mark == "." else ".", "").str.replace(",", ".")


def _decimal_mark(texts: pd.Series) -> str | None:
    point, comma = (texts.str.fullmatch(_SPELLED[mark]) & texts.str.contains(r"\d") for mark in ".,")
    for_point, for_comma = (point & ~comma).sum(), (comma & ~point).sum()
    return None if not for_point + for_comma else "." if for_point >= for_comma else ","
