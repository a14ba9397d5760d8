"""Regulation's products: one that is two-way, or up and down apart.

An array by product has one row or two, so its first row is always the up offer and its last the down one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

DIRECTIONS = ("up", "down")  # up draws less or feeds back, and down draws more


def by_direction(by_product: Any) -> np.ndarray:
    return np.array([by_product[0], by_product[-1]])


def as_columns(name: str, values: Any) -> dict[str, Any]:
    """Return up and down values by column. `name` has `{}` in the direction's place."""
    return {name.format(direction): value for direction, value in zip(DIRECTIONS, values, strict=True)}


def from_columns(name: str, row: Mapping[Any, Any] | Any) -> np.ndarray:
    """Return the up and down values of a row, or of a frame's rows."""
    return np.array([row[name.format(direction)] for direction in DIRECTIONS], dtype=float)


def asked_kw(signal: Any, up_kw: Any, down_kw: Any) -> Any:
    """Return how much less than its base point the signal asks an offer to draw."""
    return signal * np.where(signal > 0, up_kw, down_kw)
