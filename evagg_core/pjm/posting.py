"""When PJM posts its feeds."""

from datetime import date, datetime, timedelta

from dateutil.easter import easter

from evagg_core.clock import DAY, is_working_day, local_day, local_time
from evagg_core.market.history import LOAD_DELAY
from evagg_core.pjm import feeds
from evagg_core.pjm.feeds import Feed

INTRADAY_DELAY = timedelta(minutes=15)  # after an hour ends, until the intraday feeds have all of it


def posting_window(feed: Feed, day: date) -> tuple[datetime, datetime]:
    """Return the earliest that a day's rows appear, and when they are normally there."""
    if feed is feeds.DA_HOURLY:
        return local_time(day - DAY, 12), local_time(day - DAY, 13.5)
    if feed is feeds.MILEAGE:
        next_month = (day.replace(day=28) + 4 * DAY).replace(day=1)
        return local_time(next_month.replace(day=4)), local_time(next_month.replace(day=7), 12)
    if feed is feeds.METERED_LOAD:
        return local_time(day + 2 * DAY), local_time(day) + LOAD_DELAY
    if feed is feeds.PAST_FORECASTS:
        return local_time(day + DAY), local_time(day + DAY, 12)
    day += DAY
    while not is_working_day(day):
        day += DAY
    return local_time(day, 11), local_time(day, 12)


def last_posted_day(feed: Feed, now: datetime) -> date:
    day = local_day(now) + DAY
    while posting_window(feed, day)[1] > now:
        day -= DAY
    return day


def last_overdue_day(feed: Feed, now: datetime) -> date:
    """Return the last day whose rows are a day late, even if PJM took every holiday that it might have."""
    moment = now - DAY  # PJM is often some hours late
    day = local_day(moment)
    while feed is not feeds.DA_HOURLY and (_may_be_closed(day) or moment < local_time(day, 12)):
        day -= DAY
        moment = local_time(day, 12)
    return last_posted_day(feed, moment)


def _may_be_closed(day: date) -> bool:
    """Say whether PJM may be closed: on any day off, or one that offices add to the federal holidays."""
    return (
        not is_working_day(day)
        or day == easter(day.year) - 2 * DAY
        or (day.month == 11 and day.weekday() == 4 and 23 <= day.day <= 29)  # after Thanksgiving
        or (day.month, day.day) in ((7, 3), (7, 5), (12, 23), (12, 24), (12, 26), (12, 31), (1, 2))
    )
