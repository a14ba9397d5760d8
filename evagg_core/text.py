"""Values as text: money, shares and tables for people, and short names for the store."""

import hashlib
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

# Control characters other than tabs and line ends, and the marks that turn text around.
_UNPRINTABLE = re.compile(
    r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]|\r(?!\n)"
)
_BREAKS = {ord(mark): ascii(mark)[1:-1] for mark in "\t\r\n\u2028\u2029"}
_CHAT_MARKS = str.maketrans("<>@", "\u2039\u203a\uff20")
_MOST_NAMED = 10


def offer_text(row: Mapping[str, Any]) -> str:
    """Return a bid's offers in words, or "" if it has none."""
    up_mw, down_mw = row["regulation_up_mw"], row["regulation_down_mw"]
    if up_mw == down_mw:
        return f"{up_mw:.3f} MW" if up_mw else ""
    return f"{up_mw:.3f} MW up and {down_mw:.3f} MW down"


def dollars(usd: float, decimals: int = 2) -> str:
    return f"{'-' if round(usd, decimals) < 0 else ''}${abs(usd):,.{decimals}f}"


def percent(share: float) -> str:
    """A loss against a hindsight profit of almost nothing is a huge share that says no more than this."""
    return "<-100%" if share < -1 else f"{share:.1%}"


def some(names: list[str], between: str = ", ") -> str:
    more = len(names) - _MOST_NAMED
    return between.join(names[:_MOST_NAMED]) + (f" and {more} more" if more > 0 else "")


def printable(text: str) -> str:
    """Return text that a terminal shows and does not obey."""
    return _UNPRINTABLE.sub(lambda found: ascii(found[0])[1:-1], text)


def one_line(text: str) -> str:
    return printable(" ".join(text.splitlines()))


def for_chat(text: str) -> str:
    """Return text in which Slack and its like find no mention and no disguised link."""
    return one_line(text).translate(_CHAT_MARKS).replace("](", "] (")


def digest(*parts: object) -> str:
    """Return a short name for these values."""
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update((part if isinstance(part, bytes) else str(part).encode()) + b"\0")
    return hashed.hexdigest()[:12]


def markdown_table(headings: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    head, *body = (f"| {' | '.join(row)} |\n" for row in (headings, *rows))
    return "".join([head, "|---" * len(headings), "|\n", *body])


def text_table(
    headings: Sequence[str], blocks: Iterable[Iterable[Sequence[str]]], are_right: Sequence[bool]
) -> Iterator[str]:
    """Yield each block of rows in columns, with no cell cut short. A later, longer cell widens them."""
    pads, widths = [str.rjust if is_right else str.ljust for is_right in are_right], [0] * len(headings)
    for number, block in enumerate(blocks):
        rows = [headings, *block] if number == 0 else block
        cells = [[printable(cell.translate(_BREAKS)) for cell in row] for row in rows]
        widths = [max(width, *(len(row[at]) for row in cells)) for at, width in enumerate(widths)]
        if number == 0:
            cells.insert(1, ["-" * width for width in widths])
        lines = ("  ".join(pad(c, w) for pad, c, w in zip(pads, row, widths, strict=True)) for row in cells)
        yield "".join(f"{line.rstrip()}\n" for line in lines)
