"""The fields of a rate in OpenEI's Utility Rate Database (URDB), under the names that its API gives them."""

import math
import re
from contextlib import suppress
from datetime import UTC, date, datetime
from typing import Any

from evagg_core.errors import InputError

# The bulk download's names, once in lower case, where they still differ.
_API_NAMES = {
    "ratename": "name",
    "effectivedate": "startdate",
    "energyratestrux": "energyratestructure",
    "energyweekdaysched": "energyweekdayschedule",
    "energyweekendsched": "energyweekendschedule",
    "demandratestrux": "demandratestructure",
    "demandweekdaysched": "demandweekdayschedule",
    "demandweekendsched": "demandweekendschedule",
    "demandrateunits": "demandrateunit",
    "flatdemandstrux": "flatdemandstructure",
    "flatdemandunits": "flatdemandunit",
    "coincidentratestrux": "coincidentratestructure",
    "demandmin": "peakkwcapacitymin",
    "demandmax": "peakkwcapacitymax",
}
# Fields that hold no charge: they describe the rate or who may take it, or only qualify another field.
_NO_CHARGE = re.compile(
    r"label|id|uri|utility(name|info)?|eiaid|sector|country|description|approved|isdefault|revisions|super[sc]edes"
    r"|latestupdate|source\w*|\w*comments|\w*labels|\w*units?|peakkw\w+|voltage\w+|phasewiring|coincidentsched\w*"
    r"|(demand|energy|service)(min|max)|(min|max)(demand|energy)"
)
_MEANINGS = {
    "coincidentratestructure": "coincident demand charges",
    "demandreactivepowercharge": "the reactive power charge",
    "demandreactpwrcharge": "the reactive power charge",
    "demandratchetpercentage": "the ratchet by month",
    "fixedchargeeaaddl": "the charge for each further meter",
}
_LARGEST = 1e9


class Fields:
    """A rate's fields. Each is handed out once, so that those never asked for can be named."""

    def __init__(self, rate: dict[str, Any], source: str) -> None:
        self.source = source
        self.notes: list[str] = []
        self._left: dict[str, Any] = {}
        for key, value in rate.items():
            name = re.sub(r"[\W_]", "", key.lower())
            name = _API_NAMES.get(name, name)
            if value not in (None, "", []) and self._left.setdefault(name, value) != value:
                raise self.error(name, "is given twice, differently. Keep one.")

    def error(self, where: str, problem: str) -> InputError:
        return InputError(f"{self.source}: {where} {problem}")

    def take(self, name: str, default: Any = None) -> Any:
        return self._left.pop(name, default)

    def text(self, name: str, default: str = "") -> str:
        return printable(self.take(name, default))

    def amount(self, name: str) -> float:
        return self.number(self.take(name), name)

    def limit(self, name: str) -> float:
        """Return a limit on who may take the rate; 0 if it is absent or unusable, as no price rests on it."""
        with suppress(InputError):
            return self.amount(name)
        return 0

    def number(self, value: Any, where: str, largest: float = _LARGEST) -> float:
        """Return a value as a number, and a blank as 0."""
        if isinstance(value, dict) and len(value) == 1 and next(iter(value)).startswith("$number"):
            [value] = value.values()
        with suppress(TypeError, ValueError, OverflowError):
            number = 0.0 if value in (None, "") else float(value)
            if not isinstance(value, bool) and abs(number) <= largest:
                return number
        raise self.error(
            where, f"is {printable(value)!r}, which is not a usable number. Write it like 0.125."
        )

    def monthly(self, name: str) -> list[Any]:
        values = self.take(name, [0] * 12)
        if not isinstance(values, list) or len(values) != 12:
            raise self.error(name, "needs a list of 12 values, one for each month.")
        return values

    def day(self, name: str) -> date | None:
        """Return a date: the API's seconds since 1970, or the bulk file's milliseconds or ISO text."""
        if (value := self.take(name)) is None:
            return None
        per_second = 1
        if isinstance(value, dict) and "$date" in value:
            value, per_second = value["$date"], 1000
        with suppress(ValueError, OverflowError, OSError):
            if isinstance(value, str) and not value.isdecimal():
                return datetime.fromisoformat(value).date()
            return datetime.fromtimestamp(self.number(value, name, math.inf) / per_second, UTC).date()
        raise self.error(name, f"is {printable(value)!r}, which is not a date. Write it like 2018-06-04.")

    def name_the_rest(self) -> None:
        for name, value in self._left.items():
            if _NO_CHARGE.fullmatch(name) or not _holds_something(value):
                continue
            if name in _MEANINGS:
                self.notes.append(f"Not priced: {_MEANINGS[name]} ({name}).")
            else:
                self.notes.append(f"Not priced: {printable(name)}, which is {printable(value)}.")


def printable(value: Any) -> str:
    return "".join(filter(str.isprintable, " ".join(str(value).split())))[:160]


def _holds_something(value: Any) -> bool:
    if isinstance(value, dict):
        return any(_holds_something(part) for key, part in value.items() if key not in ("unit", "max"))
    return any(map(_holds_something, value)) if isinstance(value, list) else bool(value)
