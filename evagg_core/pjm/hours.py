"""Turn a feed's intervals, or the regulation signal's samples, into hourly observations."""

import logging

import numpy as np
import pandas as pd

from evagg_core.errors import InputError
from evagg_core.files import Sheet
from evagg_core.pjm.feeds import BILL, COMPLETE_RANK, SIGNAL_SAMPLED, Feed
from evagg_core.pjm.plausible import without_impossible
from evagg_core.pjm.regulation import NewProductError
from evagg_core.store.tables.market import SYSTEM_WIDE

_SUBJECT = ["series", "pnode_id", "pnode_name"]
_INTERVALS_TO_SHOW_A_SPLIT = 3
_HOURS_AROUND = 5
_IMPLIED_RANK = 30  # taken off a mileage ratio that is worked out, so that a published one wins
_SAMPLE_S = 2
_MAX_HOLD_S = 10  # PJM scores on ten-second samples; a longer silence is a gap
_MIN_COVER = 0.99
_log = logging.getLogger(__name__)


def to_hours(intervals: pd.DataFrame, feed: Feed, sheet: Sheet) -> pd.DataFrame:
    """Return the mean of each hour's intervals. An hourly feed keeps each version as a row of its own."""
    rows = _without_repeats(without_impossible(intervals, sheet), sheet)
    rows = rows.assign(hour_utc=rows["start"].dt.floor("h"), minute=rows["start"].dt.minute)
    rows["step"] = _steps(rows, feed)
    is_stray = rows["minute"] % rows["step"] != 0
    if is_stray.any():
        stray = rows[is_stray].iloc[0]
        problem = (
            f"{sheet.name}, row {stray['row']}: {feed.name} has a row every {stray['step']} minutes, "
            f"but this one starts at {stray['start']:%H:%M}."
        )
        if not sheet.is_lenient:
            raise InputError(f"{problem} Correct the time or remove the row.")
        _log.warning("%s Left out all %d such values.", problem, is_stray.sum())
        rows = rows[~is_stray]
    if (rows["step"] == 60).all():
        hours = rows[[*_SUBJECT, "hour_utc", "value", "version", "is_floored", "pnode_type"]]
        return _labelled(hours.reset_index(drop=True), feed, pd.Series(True, range(len(rows))))
    rows["edition"] = rows["version"].where(rows["step"] == 60, 0)
    rows = rows.sort_values(["start", "version"]).drop_duplicates(
        [*_SUBJECT, "start", "edition"], keep="last"
    )
    hours = rows.groupby([*_SUBJECT, "hour_utc", "edition"], as_index=False).agg(
        value=("value", "mean"),
        version=("version", "max"),
        is_floored=("is_floored", "max"),
        minutes=("step", "sum"),
        pnode_type=("pnode_type", "first"),
    )
    return _labelled(hours.drop(columns=["edition", "minutes"]), feed, hours["minutes"] == 60)


def signal_hours(samples: pd.DataFrame) -> pd.DataFrame:
    """Return hourly observations from samples in time order, each held until the next.

    An hour rests on its own samples alone, so the order in which files arrive does not matter.
    """
    microseconds = samples["time_utc"].to_numpy("datetime64[us]").astype(np.int64)
    values = samples["value"].to_numpy()
    hour = microseconds // 3_600_000_000
    firsts = np.flatnonzero(np.diff(hour, prepend=hour[0] - 1))
    lasts = np.append(firsts[1:], len(hour)) - 1

    wait_s = np.diff(microseconds, append=0) / 1e6
    wait_s[lasts] = (hour[lasts] + 1) * 3600 - microseconds[lasts] / 1e6
    hold_s = np.where(wait_s <= _MAX_HOLD_S, wait_s, _SAMPLE_S)
    travel = np.abs(np.diff(values, append=0))
    travel[lasts] = 0
    covered_s = np.add.reduceat(hold_s, firsts)
    hours = pd.DataFrame(
        {
            "hour_utc": pd.to_datetime(hour[firsts] * 3600, unit="s", utc=True).as_unit("us"),
            "is_complete": (covered_s >= _MIN_COVER * 3600) & (wait_s[lasts] <= _MAX_HOLD_S),
            "signal_up": np.add.reduceat(np.maximum(values, 0) * hold_s, firsts) / covered_s,
            "signal_down": np.add.reduceat(np.maximum(-values, 0) * hold_s, firsts) / covered_s,
            "signal_mileage": np.add.reduceat(travel, firsts),
        }
    ).melt(["hour_utc", "is_complete"], var_name="series")
    hours = hours.assign(node=SYSTEM_WIDE, version=1, is_floored=False)
    return _labelled(hours, SIGNAL_SAMPLED, hours["is_complete"])


def _labelled(hours: pd.DataFrame, feed: Feed, is_complete: pd.Series) -> pd.DataFrame:
    rank = feed.rank + COMPLETE_RANK * is_complete.astype(int)
    if feed is BILL:
        rank -= _IMPLIED_RANK * (hours["series"] == "mileage_ratio")
    return hours.assign(source=feed.name, is_verified=feed.is_verified, is_complete=is_complete, rank=rank)


def _steps(rows: pd.DataFrame, feed: Feed) -> pd.Series:
    """Return the length of each row's interval in minutes. Feeds have changed theirs, so the rows tell it.

    An hour takes the step of the hours around it, so that neither a gap nor a stray row changes that.
    One that is wholly filled at a shorter step takes its own.
    """
    steps = pd.Series(60, rows.index)
    for _, own in rows.groupby("series"):
        starts = own.drop_duplicates("start").sort_values("start")
        counts = starts.groupby("hour_utc").size()
        shown = pd.Series(
            np.gcd(np.gcd.reduceat(starts["minute"].to_numpy(), (counts.cumsum() - counts).to_numpy()), 60),
            counts.index,
        )
        around = shown.rolling(_HOURS_AROUND, center=True, min_periods=1).quantile(0.5, "lower")
        if len(counts) == 1:
            around[:] = feed.step_minutes or around
        is_filled = (shown < around) & (shown * counts == 60)
        steps[own.index] = own["hour_utc"].map(shown.where(is_filled, around.astype(int)))
    return steps


def _without_repeats(rows: pd.DataFrame, sheet: Sheet) -> pd.DataFrame:
    key = [*_SUBJECT, "start", "version"]
    if not rows.duplicated(key).any():
        return rows
    rows = rows.drop_duplicates([*key, "value"])
    is_rival = rows.duplicated(key, keep=False)
    if not is_rival.any():
        return rows
    rivals = rows[is_rival].sort_values([*key, "row"])
    first, second = rivals.iloc[0], rivals.iloc[1]
    subject = f"{first['series']} {first['pnode_name']}".rstrip()
    problem = (
        f"{sheet.name}, rows {first['row']} and {second['row']}: {subject} "
        f"at {first['start']:%Y-%m-%d %H:%M} UTC is both {first['value']:g} and {second['value']:g}."
    )
    if not sheet.is_lenient:
        raise InputError(f"{problem} Remove the wrong row, or download the file with every column.")
    # Two products would double most intervals from the first on. Fewer are odd rows.
    doubled = rivals["start"][rivals["series"].str.startswith("rm")]
    since = rows["start"][rows["start"] >= doubled.min()].nunique()
    if doubled.nunique() >= max(_INTERVALS_TO_SHOW_A_SPLIT, since / 2):
        problem += " PJM may have begun separate up and down products, and nothing tells them apart."
        raise NewProductError(
            f"{problem} Set pjm_price_feed to another feed, or upgrade evagg.", doubled.min()
        )
    _log.warning("%s Left out all %d such rows.", problem, len(rivals))
    return rows[~is_rival]
