"""When the live flows are due."""

from datetime import datetime, timedelta

from evagg_core.clock import EASTERN, HOUR, PLAN_HOUR, floor_hour
from evagg_core.settings import Settings


def hourly_starts(settings: Settings) -> dict[int, list[str]]:
    """Return each minute of the hour at which the hourly flow starts, with its sites."""
    names: dict[int, list[str]] = {}
    for site in settings.sites:
        names.setdefault(-(site.gate_minutes + settings.lead_minutes) % 60, []).append(site.name)
    return names


def runs_between(
    settings: Settings, first: datetime, last: datetime
) -> list[tuple[datetime, str, list[str]]]:
    """List each run's time, flow and sites. One due just before `first` runs then, if still in time."""
    runs, lead = [], timedelta(minutes=settings.lead_minutes)
    for count in range(-1, (last - floor_hour(first)) // HOUR + 1):
        hour = floor_hour(first) + count * HOUR
        if hour >= first and hour.astimezone(EASTERN).hour == PLAN_HOUR:
            runs.append((hour, "day_ahead", [site.name for site in settings.sites]))
        for minute, sites in hourly_starts(settings).items():
            due = hour + timedelta(minutes=minute)
            if first - lead <= due <= last:
                runs.append((max(due, first), "hourly", sites))
    return sorted(runs)
