"""How long a day's settlement stays open."""

from datetime import date, datetime

from evagg_core.clock import DAY, local_time
from evagg_core.settings import SiteSettings

CORRECTION_DAYS = 90  # how long a closed day is watched for corrections


def has_closed(day: date, now: datetime, settings: SiteSettings) -> bool:
    """Say whether the wait for a day's missing inputs is over."""
    return now >= local_time(day + DAY) + settings.close_after_days * DAY


def status(is_final: bool, day: date, now: datetime, settings: SiteSettings) -> str:
    if is_final:
        return "final"
    return "estimated" if has_closed(day, now, settings) else "provisional"
