"""Values as text: money and shares for people, and short names for the store."""

import hashlib
import re

# Control characters other than tabs and line ends, and the marks that turn text around.
_UNPRINTABLE = re.compile(
    r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069\ud800-\udfff]|\r(?!\n)"
)
_CHAT_MARKS = str.maketrans("<>@", "\u2039\u203a\uff20")


def dollars(usd: float, decimals: int = 2) -> str:
    return f"{'-' if round(usd, decimals) < 0 else ''}${abs(usd):,.{decimals}f}"


def percent(share: float) -> str:
    """A loss against a hindsight profit of almost nothing is a huge share that says no more than this."""
    return "<-100%" if share < -1 else f"{share:.1%}"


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
