"""The one gate to the past: nothing comes through that was not yet known."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import lru_cache, partial

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, DAY_HOURS, HOUR, local_time
from evagg_core.market.history import SPLIT_PRICES, Caveat, MarketHistory
from evagg_core.market.products import as_columns, from_columns
from evagg_core.market.rules import rules_of
from evagg_core.settings import SiteSettings
from evagg_core.store.store import Store
from evagg_core.store.system_load import LoadVersions
from evagg_core.store.tables.market import OBSERVATIONS, SIGNAL_SAMPLES, SYSTEM_WIDE

END_OF_TIME = datetime(2200, 1, 1, tzinfo=UTC)
SERIES = ("rt_lmp", "da_lmp", "rmccp", "rmpcp", "mileage_ratio", "signal_up", "signal_down")

_MILEAGE_LAG_DAYS = 42  # the fitting window ends at the last posted value, which can be this old
_SAMPLED = 128  # kept beside the caveats: the hour's signal came from samples
_SAMPLE_SECONDS = np.arange(0, 3600, 2)


@dataclass(frozen=True)
class _Versions:
    """One series, shaped (version, hour). Later versions outrank earlier ones."""

    values: np.ndarray
    caveats: np.ndarray
    known_at_s: np.ndarray


class Market:
    """One node's market data for the operating days `first` to `last`, with the history they need."""

    def __init__(
        self, store: Store, settings: SiteSettings, first: date, last: date, *, with_history: bool = True
    ) -> None:
        self._store, self._rules = store, rules_of(settings)
        self._length = ((settings.window_days + _MILEAGE_LAG_DAYS) if with_history else 1) * DAY_HOURS
        self._start = local_time(first) - (self._length - DAY_HOURS) * HOUR
        end = local_time(last) + DAY + HOUR
        nodes = [settings.node, SYSTEM_WIDE]
        rows = store.read(
            OBSERVATIONS,
            self._start,
            end,
            with_superseded=True,
            node=nodes,
            series=[*SERIES, *SPLIT_PRICES],
            is_withdrawn=False,
        )
        hours = (end - self._start) // HOUR
        self._series = dict(self._layers(rows, hours))
        self._samples_of = lru_cache(maxsize=2)(self._read_samples)
        self._loads = LoadVersions(store)

    def as_of(self, moment: datetime, day: date) -> MarketHistory:
        """Return the best values known at `moment`, up to the end of `day`."""
        end = (local_time(day) - self._start) // HOUR + DAY_HOURS
        window = slice(end - self._length, end)
        values = dict.fromkeys(self._series, np.full(self._length, np.nan))
        caveats = dict.fromkeys(self._series, np.zeros(self._length, np.uint8))
        for name, versions in self._series.items():
            for layer in range(len(versions.values)):
                is_known = versions.known_at_s[layer, window] <= moment.timestamp()
                values[name] = np.where(is_known, versions.values[layer, window], values[name])
                caveats[name] = np.where(is_known, versions.caveats[layer, window], caveats[name])
        if SPLIT_PRICES[0] in values and not (_sum_directions(values, caveats) and self._rules.can_split):
            values = {name: values[name] for name in SERIES}
        for each in values.values():
            each.flags.writeable = False

        def samples(hour: int) -> np.ndarray | None:
            marks = caveats["signal_up"][hour - DAY_HOURS]
            is_whole = marks & _SAMPLED and not marks & Caveat.INCOMPLETE
            return self._hour_of_samples(day, hour, moment) if is_whole else None

        elapsed = (moment - self._start) // HOUR - window.start + self._rules.foresight_hours
        system_load = partial(self._loads.as_of, moment, day.year)
        return MarketHistory(day, moment, min(elapsed, self._length), values, caveats, samples, system_load)

    def contents(self) -> list[bytes]:
        """Return everything loaded, as bytes, to tell whether the data behind a run has changed."""
        return [array.tobytes() for versions in self._series.values() for array in vars(versions).values()]

    def _layers(self, rows: pd.DataFrame, hours: int) -> Iterator[tuple[str, _Versions]]:
        rows = rows.sort_values(["rank", "version", "source", "revision"], kind="stable")
        layers = rows.groupby(["series", "hour_utc"]).cumcount().to_numpy()
        positions = ((rows["hour_utc"] - self._start) // HOUR).to_numpy(dtype=int)
        marks = (
            ~rows["is_verified"].to_numpy() * int(Caveat.UNVERIFIED)
            + ~rows["is_complete"].to_numpy() * int(Caveat.INCOMPLETE)
            + rows["is_floored"].to_numpy() * int(Caveat.FLOORED)
            + rows["is_synthetic"].to_numpy() * int(Caveat.SYNTHETIC)
            + (rows["source"] == "signal_samples").to_numpy() * _SAMPLED
        )
        of_series = rows.groupby("series").indices
        values, times = rows["value"].to_numpy(), (rows["hour_utc"], rows["known_at"])
        for name in (*SERIES, *SPLIT_PRICES) if of_series.keys() & SPLIT_PRICES else SERIES:
            own = of_series.get(name, [])
            where, shape = (layers[own], positions[own]), (layers[own].max(initial=-1) + 1, hours)
            versions = _Versions(np.full(shape, np.nan), np.zeros(shape, np.uint8), np.full(shape, np.inf))
            versions.values[where], versions.caveats[where] = values[own], marks[own]
            known_at = self._rules.known_at(name, *(each.take(own) for each in times))
            versions.known_at_s[where] = _seconds(known_at)
            yield name, versions

    def _read_samples(self, day: date) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        rows = self._store.read(SIGNAL_SAMPLES, local_time(day), local_time(day + DAY))
        known_at = rows["known_at"].fillna(rows["time_utc"])
        return _seconds(rows["time_utc"]), rows["value"].to_numpy(), _seconds(known_at)

    def _hour_of_samples(self, day: date, hour: int, moment: datetime) -> np.ndarray | None:
        times_s, values, known_at_s = self._samples_of(day)
        start_s = local_time(day, hour).timestamp()
        inside = np.arange(*np.searchsorted(times_s, [start_s, start_s + 3600]))
        inside = inside[known_at_s[inside] <= moment.timestamp()]
        if not inside.size:
            return None
        # Each sample holds until the next.
        held = np.searchsorted(times_s[inside], start_s + _SAMPLE_SECONDS, "right") - 1
        return np.clip(values[inside][held.clip(0)], -1, 1)


def _sum_directions(values: dict[str, np.ndarray], caveats: dict[str, np.ndarray]) -> bool:
    """Say whether regulation is split. From then on, make the two-way prices the sums of the directions'.

    Whatever else is posted under a two-way name may by then be the price of one direction.
    """
    is_priced = ~np.isnan(from_columns("rmccp_{}", values))
    is_split = np.logical_or.accumulate(is_priced.any(axis=0))
    for name in ("rmccp", "rmpcp"):
        # A direction need not have a performance price.
        own = np.where(is_priced.all(axis=0), np.nan_to_num(from_columns(name + "_{}", values)), np.nan)
        values |= as_columns(name + "_{}", own)
        values[name] = np.where(is_split, own.sum(axis=0), values[name])
        caveats[name] = np.where(is_split, caveats[f"{name}_up"] | caveats[f"{name}_down"], caveats[name])
    return bool(is_split.any())


def _seconds(times: pd.Series) -> np.ndarray:
    return (times.to_numpy("datetime64[us]") - np.datetime64(0, "us")) / np.timedelta64(1, "s")
