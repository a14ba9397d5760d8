"""Market time: Eastern prevailing days and hours, keyed in UTC. And the clock that a run keeps."""

from calendar import monthrange
from datetime import UTC, date, datetime, time, timedelta
from functools import cache, lru_cache
from time import sleep
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import holidays

from evagg_core.errors import InputError

EASTERN = ZoneInfo("America/New_York")
HOUR = timedelta(hours=1)
DAY = timedelta(days=1)
DAY_HOURS = 24  # clocks change on Sundays, on which no regulation is offered
PLAN_HOUR = 16


class Clock:
    """The machine's clock, which tells the time and waits. A replay has one of its own."""

    def now(self) -> datetime:
        return datetime.now(UTC)

    def sleep(self, seconds: float) -> None:
        sleep(seconds)


def zone_named(name: str) -> ZoneInfo | None:
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        return None


@lru_cache(maxsize=4096)
def local_time(day: date, hour: float = 0) -> datetime:
    """Return, in UTC, the moment when Eastern wall clocks show `hour` on `day`."""
    return (datetime.combine(day, time(), EASTERN) + hour * HOUR).astimezone(UTC)


def hour_start(day: date, hour: int) -> datetime:
    """Count hours as they pass from midnight, which the wall clock does not on the day that it changes."""
    return local_time(day) + int(hour) * HOUR


def hours_in(day: date) -> int:
    return (local_time(day + DAY) - local_time(day)) // HOUR


def hours_behind(zone: str, day: date) -> float:
    """Return how far a zone's clocks are behind Eastern ones on `day`."""
    noon = datetime.combine(day, time(12))
    return (noon.replace(tzinfo=ZoneInfo(zone)).astimezone(UTC) - local_time(day, 12)) / HOUR


def local_day(moment: datetime) -> date:
    return moment.astimezone(EASTERN).date()


def eastern_text(moment: datetime) -> str:
    return f"{moment.astimezone(EASTERN):%Y-%m-%d %H:%M %Z}"


def floor_hour(moment: datetime) -> datetime:
    return moment.astimezone(UTC).replace(minute=0, second=0, microsecond=0)


def plan_time(operating_day: date) -> datetime:
    return local_time(operating_day - DAY, PLAN_HOUR)


@cache
def _federal_holidays(year: int) -> frozenset[date]:
    return frozenset(holidays.country_holidays("US", years=year))


def is_working_day(day: date) -> bool:
    return day.weekday() < 5 and day not in _federal_holidays(day.year)


def calendar_days(first: date, last: date) -> list[date]:
    return [first + offset * DAY for offset in range((last - first).days + 1)]


def bill_month(day: date, start_day: int) -> str:
    """Name a day's bill, like 2018-06, by the month on whose `start_day` it starts."""
    return f"{day - (start_day - 1) * DAY:%Y-%m}"


def bill_days(month: str, start_day: int) -> list[date]:
    first = date.fromisoformat(f"{month}-{start_day:02}")
    return [first + offset * DAY for offset in range(monthrange(first.year, first.month)[1])]


def working_days(first: date, last: date) -> list[date]:
    return list(filter(is_working_day, calendar_days(first, last)))


def parse_day(given: date | str, flag: str) -> date:
    text = str(given.date() if isinstance(given, datetime) else given)
    try:
        day = date.fromisoformat(text)
    except ValueError:
        raise InputError(f"{flag} {text!r} is not a date. Write it like 2018-02-26.") from None
    _check_year(day.year, text, flag)
    return day


def parse_moment(text: str, flag: str = "--now") -> datetime:
    """Read an ISO time. Without an offset it is Eastern, and must occur exactly once there."""
    try:
        moment = datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{flag} {text!r} is not a time. Write it like 2018-06-04T16:00.") from None
    _check_year(moment.year, text, flag)
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=EASTERN)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise InputError(
                f"{flag} {text!r} falls in a clock change, so it names no single moment. "
                "Add an offset, such as -04:00 or Z."
            )
    return moment.astimezone(UTC)


def _check_year(year: int, text: str, flag: str) -> None:
    if not 1998 <= year <= 2100:
        raise InputError(f"{flag} {text!r} is outside PJM's markets. Give a year from 1998 to 2100.")
