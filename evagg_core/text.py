"""Values as text: money and shares for people, and short names for the store."""

import hashlib


def dollars(usd: float, decimals: int = 2) -> str:
    return f"{'-' if round(usd, decimals) < 0 else ''}${abs(usd):,.{decimals}f}"


def percent(share: float) -> str:
    """A loss against a hindsight profit of almost nothing is a huge share that says no more than this."""
    return "<-100%" if share < -1 else f"{share:.1%}"


def digest(*parts: object) -> str:
    """Return a short name for these values."""
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update((part if isinstance(part, bytes) else str(part).encode()) + b"\0")
    return hashed.hexdigest()[:12]
