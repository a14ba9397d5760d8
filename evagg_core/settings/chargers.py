"""Settings for the charger gateway. None of them is part of a plan."""

from pathlib import Path
from typing import Literal

from pydantic import Field, TypeAdapter

from evagg_core.settings.base import Section

ROSTER_NAME = "list.jsonl"
STATE_NAME = "state.json"
PAUSES_NAME = "pauses.json"
_PAUSES = TypeAdapter(dict[str, float])


def read_pauses(folder: Path, now: float) -> dict[str, float]:
    """Return the sites whose bids the gateway is to set aside, and until when, in Unix seconds."""
    try:
        pauses = _PAUSES.validate_json((folder / PAUSES_NAME).read_bytes())
    except (OSError, ValueError):
        return {}
    return {site: until for site, until in pauses.items() if now < until}


class GatewaySettings(Section):
    """The gateway's files, the cards that it accepts, and its ration of writes."""

    chargers: Path = Path("chargers")
    """The folder where the gateway keeps its list of chargers and its journal."""

    drivers: Path | None = None
    """A file of each driver's `card`, `departure` and `wanted_kwh`. Others' are guessed."""

    accept_cards: Literal["all", "known"] = "all"
    """The cards that may charge. A known card is in the `drivers` file, or has a link."""

    signal_file: Path | None = None
    """A file whose last line is the regulation signal now, as `time_utc,value`. Unset, cars only charge."""

    page_url: str | None = Field(None, pattern=r"^https?://[^\s?#]+$")
    """How each driver's link begins, such as `https://lot.example.com:9001`. Unset, as last served."""

    charger_writes_per_hour: float = Field(60, ge=15, le=720)
    """How many profiles a charger may be sent. More follow the signal better, and wear its memory sooner."""
