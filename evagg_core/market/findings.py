"""Notes on a plan, and reasons for a bid, that evagg itself counts or acts on."""

from collections.abc import Iterable
from enum import StrEnum

from evagg_core.market.rules import OFFER_STEP_MW


class Finding(StrEnum):
    """The value is for people, and may be reworded. The name is stored beside it, and is what code reads."""

    no_day_ahead = "no day-ahead LMP, so prices are forecast from their own past"
    little_history = "little history, so the profit range is a rough one"
    no_car = "no car is expected for a whole operating hour"
    too_small = f"the cars cannot reach the {OFFER_STEP_MW} MW that a regulation offer needs"
    paused = "paused"
    no_stays_yet = "no car has been reported yet"
    no_stays = "cars are due, and none has been reported"


def finding_names(texts: Iterable[str]) -> str:
    return " ".join(text.name for text in texts if isinstance(text, Finding))
