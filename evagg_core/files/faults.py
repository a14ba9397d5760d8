"""How a parser says that cells are unusable, without knowing whose they are."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from evagg_core.errors import InputError


@dataclass(frozen=True)
class Fault:
    error: Callable[[int, str], InputError]  # for what spoils the whole column, shown on one row
    reject: Callable[[np.ndarray | pd.Series, str], None]  # may return, so the parser must blank those rows
