"""A logged lot with more drivers, or fewer, drawn from its own."""

import numpy as np
import pandas as pd

from evagg_core.stays.fleet import Fleet

_BLOCK_DAYS = 28


def grown(fleet: Fleet, growth: float, seed: int) -> Fleet:
    """Return the log with `growth` times its drivers. A stay with no card is a driver of its own.

    A copy of a driver keeps their weekdays and hours. Its weeks are rotated within each four, so that it
    does not plug in at the same moment as its original, and the log's seasons stay where they are.
    """
    rows, rng = fleet.rows, np.random.default_rng(seed)
    rows = rows.assign(owner=rows["driver_id"].astype("str").fillna(rows["vehicle_id"]))
    owners = rng.permutation(rows["owner"].unique().tolist())
    turns = np.arange(max(1, round(growth * len(owners))))
    drawn = {"owner": owners[turns % len(owners)], "copy": turns // len(owners)}
    days = pd.to_datetime(rows["day"])
    began = (days.groupby(rows["vehicle_id"]).transform("min") - days.min()).dt.days
    rows = rows.assign(began=began).merge(pd.DataFrame(drawn).assign(turn=rng.integers(1, 4, len(turns))))

    is_copy, into_block = rows["copy"] > 0, rows["began"] % _BLOCK_DAYS
    block_days = (began.max() + 1 - (rows["began"] - into_block)).clip(upper=_BLOCK_DAYS)
    week, weeks = into_block // 7, np.ceil((block_days - into_block % 7) / 7)
    moved = pd.to_timedelta(7 * ((week + rows["turn"]) % weeks - week), "D")
    mark = rows["copy"].map("{:03}".format)
    copies = rows.assign(
        day=(pd.to_datetime(rows["day"]) + moved).dt.date,
        vehicle_id=rows["vehicle_id"] + mark,
        driver_id=rows["driver_id"].astype("str") + "-" + mark,
    )
    return Fleet(pd.concat([rows[~is_copy], copies[is_copy]]))
