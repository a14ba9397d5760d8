"""What a user can say of a load file whose layout evagg cannot find out."""

from typing import Annotated, Literal
from zoneinfo import ZoneInfo

from pydantic import BeforeValidator, Field

from evagg_core.settings.base import Section

_Unit = Annotated[
    Literal["w", "kw", "mw", "wh", "kwh", "mwh"], BeforeValidator(lambda unit: str(unit).lower())
]


class LoadLayout(Section):
    """The readings' `column` and `unit`, and the `year` and `timezone` of times that give none."""

    column: str | None = None
    unit: _Unit | None = None
    year: int | None = Field(None, ge=1990, le=2100)
    timezone: ZoneInfo | None = None
