"""Read numbers as spreadsheets spell them, with a decimal point or a decimal comma."""

from collections.abc import Iterable
from contextlib import suppress
from itertools import chain

import numpy as np
import pandas as pd
import pyarrow as pa

from evagg_core.files.text import NO_VALUE, Reject, floats

_EITHER = r"[+-]?[1-9]\d{0,2}[.,]\d{3}"  # 1,234 and 1.234 each have two readings
_SPELT = {  # by decimal mark
    ".": r"[+-]?((\d+|[1-9]\d{0,2}([, '\x{2019}\xa0\x{202f}]\d{3})+)(\.\d*)?|\.\d+)([eE][+-]?\d+)?",
    ",": r"[+-]?((\d+|[1-9]\d{0,2}([. '\x{2019}\xa0\x{202f}]\d{3})+)(,\d*)?|,\d+)([eE][+-]?\d+)?",
}
AS_GOOD_AS_INFINITE = 1e100  # programs write the largest float for no value, and sums of it overflow


def parse(texts: pd.Series, others: Iterable[pd.Series], may_use_commas: bool, reject: Reject) -> np.ndarray:
    """Return floats, NaN where blank. `others`, the sheet's other columns, can show the decimal mark."""
    with suppress(pa.ArrowInvalid):
        values = floats(texts)
        if not may_use_commas and not (np.abs(values) >= AS_GOOD_AS_INFINITE).any():
            return values
    is_blank = texts.str.lower().isin(NO_VALUE)
    texts = texts.str.replace("\u2212", "-").str.replace(r"^'|^([-(]?)\$ ?", r"\1", regex=True)
    texts = texts.str.replace(r"^\((.+)\)$", r"-\1", regex=True)
    mark = next(filter(None, map(_decimal_mark, chain([texts], others))), None)
    if mark is None:
        is_unclear = texts.str.fullmatch(_EITHER) & (texts.str.contains(",") | may_use_commas)
        problem = "and nothing shows whether that mark is for decimals or thousands."
        reject(is_unclear, f"{problem} Write it without a thousands mark, or with a fourth decimal.")
        texts, mark = texts.mask(is_unclear, ""), "."
    plain = texts.where(texts.str.fullmatch(_SPELT[mark]), "").str.replace(
        f"[^0-9eE{mark}+-]", "", regex=True
    )
    values = floats(plain.str.replace(",", "."))
    is_number = np.abs(values) < AS_GOOD_AS_INFINITE
    reject(~is_number & ~is_blank, f"which is not a finite number. Write it like 12{mark}5.")
    return np.where(is_number, values, np.nan)


def _decimal_mark(texts: pd.Series) -> str | None:
    point, comma = (texts.str.fullmatch(_SPELT[mark]) for mark in ".,")
    for_point, for_comma = (point & ~comma).sum(), (comma & ~point).sum()
    if not for_point + for_comma:
        return None
    return "." if for_point >= for_comma else ","
