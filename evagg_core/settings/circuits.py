"""A set of chargers that share a limit: a transformer, a panel under it, or one pair of phases."""

import fnmatch
import re
from collections.abc import Collection, Iterable
from typing import Annotated

from pydantic import Field, StringConstraints

from evagg_core.errors import InputError
from evagg_core.settings.base import Section

WHOLE_SITE = "import_limit_kw"  # the name of the circuit that holds every charger
_Name = Annotated[
    str, StringConstraints(strip_whitespace=True, min_length=1), Field(coerce_numbers_to_str=True)
]


class Circuit(Section):
    """Chargers, by id or shell pattern, and the most that they may draw together."""

    name: _Name
    limit_kw: float = Field(gt=0)
    chargers: tuple[_Name, ...] = Field(min_length=1)


def limit_name(circuit: Circuit) -> str:
    return WHOLE_SITE if circuit.name == WHOLE_SITE else f"The limit of the circuit {circuit.name}"


def matcher(patterns: Iterable[str]) -> re.Pattern[str]:
    return re.compile("|".join(map(fnmatch.translate, patterns)))


def check_patterns(circuits: Iterable[Circuit], charger_ids: Collection[str], where: str) -> None:
    """Refuse a pattern that matches no charger, since those that it meant would have no limit."""
    idle = [
        f"{pattern!r} of {circuit.name}"
        for circuit in circuits
        for pattern in circuit.chargers
        if not any(map(matcher([pattern]).match, filter(None, charger_ids)))
    ]
    if idle:
        raise InputError(f"No charger {where} matches {', '.join(idle)}. Correct that in `circuits`.")
