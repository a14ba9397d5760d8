"""Read a reply of Data Miner's. Nobody can correct one, so an odd row costs that row alone."""

import logging
from collections import defaultdict
from collections.abc import Iterable, Sequence
from datetime import UTC, date, datetime, timedelta

import pandas as pd

from evagg_core.clock import EASTERN, HOUR, local_day
from evagg_core.files import sheet_of_records
from evagg_core.pjm import feeds
from evagg_core.pjm.client import Row
from evagg_core.pjm.feeds import EPT_COLUMN, UTC_COLUMN, Feed
from evagg_core.pjm.hours import to_hours
from evagg_core.pjm.intervals import FLAGS, FORECAST_REACH, LATENESS, read_intervals

_LARGEST_VALUE = 1e6  # far above any of PJM's price caps
_FIVE_MINUTES = timedelta(minutes=5)
_ROWS_NAMED = 3
_log = logging.getLogger(__name__)


def read_reply(rows: Sequence[Row], feed: Feed) -> pd.DataFrame:
    """Return hourly observations. If every row looks odd, the layout has changed: read it or say why not."""
    starts = [_interval(row) for row in rows]
    steps = _steps_by_day(filter(None, starts))
    usable, odd = [], []
    for row, start in zip(rows, starts, strict=True):
        if start is None or start.minute % (feed.step_minutes or steps[local_day(start)]):
            odd.append(f"{_time_text(row)[:40]!r} starts none of its intervals")
        elif column := _odd_column(row, feed, start):
            odd.append(f"{column} is {str(row[column])[:40]!r} at {start:%Y-%m-%d %H:%M} UTC")
        else:
            usable.append(row)
    if usable and odd:
        _log.warning("%s: left out %d odd row(s): %s.", feed.name, len(odd), "; ".join(odd[:_ROWS_NAMED]))
    sheet = sheet_of_records("PJM's reply", usable or rows)
    return to_hours(read_intervals(sheet, feed), feed, sheet.name, is_editable=False)


def stamp_of(row: Row) -> datetime | None:
    """Return the time that a row bears, in UTC, if it can be read."""
    return _moment(_time_text(row), is_eastern=UTC_COLUMN not in row)


def _time_text(row: Row) -> str:
    return str(row.get(UTC_COLUMN, row.get(EPT_COLUMN)))


def _moment(text: str, is_eastern: bool) -> datetime | None:
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    if not 1998 <= moment.year < 2100 or ":" not in text:
        return None
    return moment.replace(tzinfo=moment.tzinfo or (EASTERN if is_eastern else UTC)).astimezone(UTC)


def _interval(row: Row) -> datetime | None:
    if (stamp := stamp_of(row)) is None:
        return None
    hour = stamp.replace(minute=0, second=0, microsecond=0)
    mark = hour + round((stamp - hour) / _FIVE_MINUTES) * _FIVE_MINUTES
    return mark if abs(stamp - mark) < LATENESS else None


def _steps_by_day(starts: Iterable[datetime]) -> dict[date, int]:
    """Return each day's interval in minutes. A few strays among hourly rows do not shorten it."""
    days: dict[date, list[int]] = defaultdict(list)
    for start in set(starts):
        days[local_day(start)].append(start.minute)
    return {
        day: next(step for step in (60, 30, 5) if sum(m % step == 0 for m in minutes) > 0.8 * len(minutes))
        for day, minutes in days.items()
    }


def _odd_column(row: Row, feed: Feed, start: datetime) -> str | None:
    numbers = {name for key, names in feed.columns.items() if key not in feeds.WORDS for name in names}
    least = 0 if feed is feeds.MILEAGE else -_LARGEST_VALUE
    for column, cell in row.items():
        if cell is None or not (text := str(cell).strip()):
            continue
        if column in numbers:
            is_usable = least <= _number(text) <= _LARGEST_VALUE
        elif column in ("version_nbr", "pnode_id"):
            is_usable = _number(text).is_integer() and 0 <= _number(text) <= 2**53
        elif column in ("row_is_current", "is_approved"):
            is_usable = text.lower().removesuffix(".0") in FLAGS
        elif column == "pnode_name":
            is_usable = text.isascii() and text.isprintable()
        elif column in (EPT_COLUMN, *feeds.ISSUE_COLUMNS):
            moment = _moment(text, is_eastern=column.endswith("ept"))
            is_usable = moment is not None and abs(moment - start) <= (
                HOUR if column == EPT_COLUMN else FORECAST_REACH
            )
        else:
            continue
        if not is_usable:
            return column
    return None


def _number(text: str) -> float:
    try:
        return float(text) if text.isascii() and "_" not in text else float("nan")
    except ValueError:
        return float("nan")
