"""Units of power and energy, which are spelt here in lower case: w, kw, mw, wh, kwh and mwh."""

import re

import numpy as np

from evagg_core.files.sheet import Sheet
from evagg_core.files.text import extracted

_KILO_IN = {"w": 1e-3, "kw": 1.0, "mw": 1e3}
_UNIT = re.compile(r"(?:^|_|(?=kwh?$)|(?<=power))(k|m|kilo|mega)?_?w(?:atts?)?_?(hs?|hrs?|hours?)?(?=_|$)")


def unit_in(name: str) -> str:
    """Return the unit in a column's name, such as kwh for usage_kw_h; or "" if it has none."""
    match = _UNIT.search(name)
    return f"{(match[1] or '')[:1]}w{(match[2] or '')[:1]}" if match else ""


def without_unit(name: str) -> str:
    return _UNIT.sub("", name, count=1).strip("_")


def in_kilo(values: np.ndarray, unit: str) -> np.ndarray:
    """Return values in kW, or in kWh if their unit is one of energy."""
    return values * _KILO_IN[unit.removesuffix("h")]


def amounts(sheet: Sheet, column: str, given_unit: str | None, usual_unit: str) -> tuple[np.ndarray, str]:
    """Return the column in kWh or kW, and its unit: the user's, the cells', its name's or the usual one."""
    texts, pattern = sheet.spellings(column), "[KM]?WH" if usual_unit.endswith("h") else "[KM]?W"
    named = re.search(r"(?:^|_)([km]_wh)|([km]?wh)(?:_|$)|^([km]?wh)", column)
    unit = "".join(named.groups("")).replace("_", "") if named else usual_unit
    if not texts.str.contains(f"(?i){pattern}$").any():
        return in_kilo(sheet.numbers(column, allow_blank=True), given_unit or unit), given_unit or unit
    units = extracted(texts, rf"\d\s*(?P<unit>{pattern})$")["unit"].str.lower().replace("", None)
    unit = next(iter(units.mode()), unit)
    sheet = sheet.rewritten(column, texts.str.replace(rf"(?i)(\d)\s*{pattern}$", r"\1", regex=True))
    # Some programs change unit with the size: 950 Wh, then 1.2 kWh.
    units = units.mask(units.isna() | (units == unit), given_unit or unit)
    values = sheet.numbers(column, allow_blank=True)
    return values * units.str.removesuffix("h").map(_KILO_IN).to_numpy(float), given_unit or unit


def spelt(unit: str) -> str:
    return unit.replace("w", "W").replace("m", "M")
