"""Turn bytes into text, and any cell into text."""

import codecs
import re
import unicodedata
from collections.abc import Callable
from datetime import date, time, timedelta

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

# How a parser says which cells are unusable, and why. It may return, so the parser must blank those cells.
Reject = Callable[[np.ndarray | pd.Series, str], None]

_MARKS = (  # UTF-32's little-endian mark begins with UTF-16's, so it goes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
FALLBACK_ENCODING = "cp1252"
PADDING = " \t\r\n\x1a\x00\u00a0\u200b\u202f\u3000\ufeff"
NO_VALUE = ["", "null", "none", "na", "n/a", "#n/a", "nan", "nat", "<na>", "\\n"]  # in lower case
_FULL_WIDTH_SHIFT = 0xFEE0


def encoding_of(content: bytes) -> str:
    """Return the encoding that the bytes show, or Windows' Western code page if they show none."""
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    head = content[:400]
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        content.isascii() or content.decode("utf-8")
    except UnicodeDecodeError:
        return FALLBACK_ENCODING
    return "utf-8-sig"


def narrow(text: str) -> str:
    """Spell full-width characters, and any script's digits, in ASCII. NFKC would also make 102 of 10²."""

    def in_ascii(match: re.Match[str]) -> str:
        if match[0].isdecimal():
            return str(unicodedata.decimal(match[0]))
        return " " if match[0] == "\u3000" else chr(ord(match[0]) - _FULL_WIDTH_SHIFT)

    return text if text.isascii() else re.sub(r"[\d\u3000\uff01-\uff5e]", in_ascii, text)


def narrowed(texts: pd.Series) -> pd.Series:
    is_wide = ~texts.str.isascii()
    return texts.mask(is_wide, texts[is_wide].map(narrow)) if is_wide.any() else texts


def cell_text(cell: object) -> str:
    """Spell a workbook's or JSON's cell as a CSV would."""
    if isinstance(cell, str):
        # JSON can escape half of a surrogate pair, which no encoding can hold.
        return (cell if cell.isascii() else cell.encode(errors="replace").decode()).strip(PADDING)
    if cell is None:
        return ""
    if isinstance(cell, float):
        return str(int(cell)) if cell.is_integer() and abs(cell) < 1e18 else repr(cell)
    if isinstance(cell, date | time):
        return cell.isoformat()
    if isinstance(cell, timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return str(cell)


def composed(texts: pd.Series) -> pd.Series:
    """Spell each accented letter as one character, whichever way it was typed."""
    is_odd = ~texts.str.isascii()
    return texts.mask(is_odd, texts[is_odd].str.normalize("NFC")) if is_odd.any() else texts


def extracted(texts: pd.Series, pattern: str) -> pd.DataFrame:
    """Return a pattern's named groups in the upper case of each text, and "" for those that are absent."""
    found = pc.extract_regex(pa.array(texts.str.upper()), pattern)
    return pa.table(found.flatten(), names=[field.name for field in found.type]).to_pandas().fillna("")
