"""Settings for the charger gateway. None of them is part of a plan."""

from pathlib import Path

from pydantic import Field

from evagg_core.settings.base import Section

ROSTER_NAME = "list.jsonl"
STATE_NAME = "state.json"


class GatewaySettings(Section):
    """The gateway's files and its ration of writes."""

    chargers: Path = Path("chargers")
    """The folder where the gateway keeps its list of chargers and its journal."""

    drivers: Path | None = None
    """A file of each driver's `card`, `departure` and `wanted_kwh`. Others' are guessed."""

    signal_file: Path | None = None
    """A file whose last line is the regulation signal now, as `time_utc,value`. Unset, cars only charge."""

    charger_writes_per_hour: float = Field(60, ge=15, le=720)
    """How many profiles a charger may be sent. More follow the signal better, and wear its memory sooner."""
