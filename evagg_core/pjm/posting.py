"""When PJM posts its feeds."""

from datetime import date, datetime, timedelta

from evagg_core.clock import DAY, is_working_day, local_day, local_time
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
    day += DAY
    while not is_working_day(day):
        day += DAY
    return local_time(day, 11), local_time(day, 12)


def last_posted_day(feed: Feed, now: datetime, *, at_earliest: bool = False) -> date:
    day = local_day(now) + DAY
    while posting_window(feed, day)[0 if at_earliest else 1] > now:
        day -= DAY
    return day
