"""A seeded stand-in for the signal and mileage ratio, for hours that have none.

It has the real series' spread, because a constant signal would be easy to follow and flatter the score.
An hour's value depends only on the seed, the hour and the market's era.
"""

from datetime import date
from functools import lru_cache

import numpy as np

from evagg_core.market.rules import REDESIGN, SIGNAL_RETUNE, era_start

SERIES = ("mileage_ratio", "signal_up", "signal_down")

_BLOCK_HOURS = 1024
_UP_DOWN_CORRELATION = -0.3
_RATIO_MEDIAN_AND_LOG_SD = {date.min: (2.1, 0.6), SIGNAL_RETUNE: (5.0, 0.68), REDESIGN: (0.97, 0.25)}


def stand_in(series: str, first_hour: int, hours: int, seed: int, day: date) -> np.ndarray:
    """Return `hours` values from `first_hour`, which counts hours since 1970, in the era of `day`."""
    blocks = range(first_hour // _BLOCK_HOURS, (first_hour + hours - 1) // _BLOCK_HOURS + 1)
    values = np.concatenate([_block(number, seed, era_start(day))[series] for number in blocks])
    return values[first_hour % _BLOCK_HOURS :][:hours]


@lru_cache(maxsize=64)
def _block(number: int, seed: int, era: date) -> dict[str, np.ndarray]:
    first, second, third = np.random.default_rng([seed, number]).standard_normal((3, _BLOCK_HOURS))
    linked = _UP_DOWN_CORRELATION * first + np.sqrt(1 - _UP_DOWN_CORRELATION**2) * second
    up, down = lognormal(first, mean=0.235, sd=0.067), lognormal(linked, mean=0.264, sd=0.098)
    excess = np.maximum(up + down, 1)  # the two parts of one signal cannot add up to more
    median, log_sd = _RATIO_MEDIAN_AND_LOG_SD[era]
    return {
        "signal_up": up / excess,
        "signal_down": down / excess,
        "mileage_ratio": median * np.exp(log_sd * third),
    }


def lognormal(normal: np.ndarray, mean: float, sd: float) -> np.ndarray:
    """Map standard normal draws to lognormal ones with this mean and standard deviation."""
    log_variance = np.log1p((sd / mean) ** 2)
    return mean * np.exp(np.sqrt(log_variance) * normal - log_variance / 2)
