"""Find a load file's table, and the readings in it."""

import json
import re
from dataclasses import dataclass
from datetime import tzinfo
from pathlib import Path

import numpy as np
import pandas as pd

from evagg_core.errors import InputError
from evagg_core.files.columns import Role, find_header, find_table
from evagg_core.files.green_button import NO_UNIT
from evagg_core.files.grid import grids, listed
from evagg_core.files.sheet import Sheet, column_name
from evagg_core.files.units import in_kilo, spelt, unit_in, without_unit
from evagg_core.files.zones import ZONE_COLUMN

START = r"start|begin|(^|_)from(_|$)"
END = r"(^|_|interval|period)end|(^|_)(to|he)(_|$)"
DATE = r"date(?!_?time)|(?<!time_of)(^|_)day$"

_WHEN = rf"time|date|(^|_)(hour|day|utc|interval|period)(_|$)|{START}|{END}"
_USE = r"(^|_)(usage|value|load|demand|consumption|quantity|energy|power|reading)(_|$)"
_FLOW = r"(import|export)(s|ed)?|delivered|received|net|generation"
_NOT_A_READING = r"(^|_)(usd|cost|price|rate|per|co2|units?|date|time)(_|$)"
_UNIT_COLUMN = r"(usage_)?(units?|uom|unit_of_measure)"
_IMPORT = r"import|delivered|consumption|usage|forward"
_EXPORT = r"export|received|surplus"
# The heading of one interval in a row for each day, such as 12:30 AM kWh or HE 7.
_INTERVAL = re.compile(r"(?:he?|hr|hour(?:_ending)?)?_?(\d\d?)(?:_(\d\d))?(?:_00)?_?([ap]m)?(?:_.+)?")
_FEWEST_INTERVALS_A_DAY = 23
_TOTAL = r"(?i)(grand |sub-?)?totals?:?"

TIME = Role(
    "time", [lambda name: re.search(_WHEN, name) and not (unit_in(name) or re.search(ZONE_COLUMN, name))]
)


@dataclass(frozen=True)
class Choices:
    """What the user says of a load file, in the `setting` or else in flags."""

    setting: str | None
    column: str | None = None
    unit: str | None = None
    year: int | None = None
    timezone: tzinfo | None = None

    def how(self, choice: str, example: str | int) -> str:
        """Return a choice as the user would write it."""
        value = json.dumps(example, ensure_ascii=False)
        return f"{choice} = {value} in {self.setting}" if self.setting else f"--{choice} {example}"

    @property
    def reading(self) -> Role:
        return Role("reading", [_grade], self.column, self.how("column", "NAME"))


def find_sheet(path: Path, choices: Choices) -> tuple[Sheet, str]:
    """Return the table, with a row for each reading, and the unit that a line above it states, if any."""
    tables = list(grids(path))
    lines = (
        re.fullmatch(rf"{_UNIT_COLUMN}_(.+)", "_".join(row)) for grid in tables for row in grid.headers()
    )
    stated = {unit_in(line[3]) for line in lines if line and not without_unit(line[3])}
    unit = stated.pop() if len(stated) == 1 else ""

    def is_header(names: list[str]) -> bool:
        found = choices.reading.candidates(names)
        if choices.column is not None:
            return bool(found) and sum(map(bool, names)) > 1
        has_unit = unit or choices.unit or any(re.fullmatch(_UNIT_COLUMN, name) for name in names)
        usable = {name for name in found if has_unit or unit_in(name)}
        return bool(_intervals(names) or any(usable - {time} for time in TIME.candidates(names)))

    if (sheet := find_table(tables, is_header)) is None:
        roles = TIME, choices.reading
        header = find_header(path, tables, lambda names: sum(bool(role.candidates(names)) for role in roles))
        if choices.column is not None:
            choices.reading.column(path, header)
        raise InputError(
            f"{path} has the columns {listed(header)}. It needs one named like time, start or end, and one "
            f"like power_kw or energy_kwh. Or give {choices.reading.flag} and {choices.how('unit', 'kWh')}."
        )
    first, *rest = map(sheet.spellings, range(len(sheet.columns)))
    is_subtitle = first.str.match(r"[A-Za-z]+ [A-Za-z]+") & np.all([cells == "" for cells in rest], axis=0)
    sheet = sheet.where(~(first.str.fullmatch(_TOTAL) | is_subtitle).to_numpy(bool))
    if not len(sheet):
        raise InputError(f"{sheet.name} has no rows under its header. Export the load again.")
    is_wide = choices.column is None and _intervals(sheet.columns)
    return _stacked(sheet) if is_wide else sheet, unit


def readings(sheet: Sheet, stated_unit: str, choices: Choices, notes: list[str]) -> tuple[pd.DataFrame, bool]:
    """Return each row's net `value`, what it `sold`, and `is_export`; and whether in kWh rather than kW."""
    names = sheet.columns
    counts = {
        place: int(sheet.spellings(place).str.fullmatch(r"[-+(]?[\d.,]+(e[-+]?\d+)?\)?").sum())
        for place, name in enumerate(names)
        if _grade(name) or choices.reading.candidates([name])
    }
    units = {place: _unit(sheet, place) or stated_unit or choices.unit or "" for place in counts}
    bought, sold = _chosen(sheet, units, counts, choices)
    unit = choices.unit or units[bought]
    if unit == NO_UNIT:
        notes.append(f"It states no unit, so kWh was assumed. If not, give {choices.how('unit', 'Wh')}.")
        unit = "kwh"
    if "," in units[bought] or not unit or without_unit(unit):
        raise InputError(
            f"{sheet.name} has the units {units[bought] or 'blank'}. Keep only rows in kWh, or in kW; "
            f"or if all are in one of them, give it as in {choices.how('unit', 'kWh')}."
        )
    # The same name in another unit is the same flow, and no rival.
    taken = {without_unit(names[place]) for place in (bought, *sold)}
    others = [names[place] for place in counts if counts[place] and without_unit(names[place]) not in taken]
    took = f"Took the readings from {names[bought]} in {spelt(unit)}"
    if others and choices.column is None:
        notes.append(f"{took}, and not from {listed(others)}. To take others, give {choices.reading.flag}.")
    if names.count(names[bought]) > 1:
        notes.append(f"{took}: column {bought + 1}, the fullest of that name.")
    values = in_kilo(sheet.numbers(bought, allow_blank=True), unit)
    is_export = _export_rows(sheet)
    exports = np.where(is_export, np.abs(np.nan_to_num(values)), 0)
    for place in sold:
        exported = np.abs(np.nan_to_num(sheet.numbers(place, allow_blank=True)))
        exports += in_kilo(
            exported, choices.unit or (unit if units[place] == units[bought] else units[place])
        )
    rows = {"value": np.where(is_export, 0, values) - exports, "sold": exports, "is_export": is_export}
    return pd.DataFrame(rows), unit.endswith("h")


def _grade(name: str) -> int:
    """Return how surely a name is that of readings: 3 for a unit, 2 for use, 1 for a flow, 0 if it is not."""
    if re.search(_NOT_A_READING, name):
        return 0
    is_use = re.search(_USE, name) and not re.search(f"{START}|{END}", name)
    return 3 if unit_in(name) else 2 if is_use else 1 if re.fullmatch(_FLOW, name) else 0


def _chosen(
    sheet: Sheet, units: dict[int, str], counts: dict[int, int], choices: Choices
) -> tuple[int, list[int]]:
    """Return the place of the readings, and that of the exports if they have a column of their own."""
    names = sheet.columns
    exports = [place for place in units if re.search(_EXPORT, names[place])]
    exports = [place for place in exports if counts[place] or unit_in(names[place])]
    named = [
        place for place in units if choices.column is not None and choices.reading.candidates([names[place]])
    ]
    imports = named or [place for place in units if place not in exports]

    def is_net(place: int) -> bool:
        return "net" in names[place].split("_")

    def rank(place: int) -> tuple[int, ...]:
        unit = units[place]
        is_known = bool(unit) and not without_unit(unit)
        # Of two columns of one name, one with at most half the readings has a longer step.
        is_fullest = all(2 * counts[place] > counts[other] for other in units if names[other] == names[place])
        facts = counts[place] > 0, is_known, unit == choices.unit, unit.endswith("h"), _grade(names[place])
        return *facts, is_fullest, not (exports and is_net(place))

    best = [place for place in imports if rank(place) == max(map(rank, imports))]
    if len(best) == 1:
        is_alone = is_net(best[0]) or best[0] in exports
        exports = [place for place in exports if not is_alone and rank(place)[1:4] == rank(best[0])[1:4]]
    if len(best) != 1 or len(exports) > 1:
        found = listed([names[place] for place in (*best, *exports)])
        cure = "" if named else f", or name it with {choices.reading.flag}"
        raise InputError(f"{sheet.name} has the readings {found}. Keep one, the load at the meter{cure}.")
    return best[0], exports


def _unit(sheet: Sheet, place: int) -> str:
    """Return the unit in a column's name, or else all those in its column of units."""
    names = sheet.columns
    if unit := unit_in(names[place]):
        return unit
    own = [f"{word}_{ending}" for word in names[place].split("_") for ending in ("unit", "units", "uom")]
    shared = [other for other, name in enumerate(names) if re.fullmatch(_UNIT_COLUMN, name)]
    columns = [names.index(name) for name in own if name in names] or sorted(
        shared, key=lambda other: other != place + 1
    )
    cells = {column_name(cell) for column in columns[:1] for cell in sheet.spellings(column).unique()}
    return listed(sorted({cell if without_unit(cell) else unit_in(cell) for cell in cells} - {""}))


def _export_rows(sheet: Sheet) -> np.ndarray:
    """Mark the rows of exports, if some column calls each row either an import or an export."""
    for place in range(len(sheet.columns)):
        words = sheet.spellings(place).str.lower()
        is_export = words.str.contains(f"{_EXPORT}|generation|reverse").to_numpy(bool)
        if 0 < is_export.mean() < 1 and words[~is_export].str.contains(_IMPORT).all():
            return is_export
    return np.zeros(len(sheet), dtype=bool)


def _intervals(names: list[str]) -> dict[int, str]:
    """Return, by place, the time that heads each column of a row for each day; none for any other table."""
    found = {
        place: match.groups("") for place, name in enumerate(names) if (match := _INTERVAL.fullmatch(name))
    }
    if len(found) < _FEWEST_INTERVALS_A_DAY or not any(re.search(DATE, name) for name in names):
        return {}
    clocks = {place: f"{h}:{m or '00'}{half}" if m or half else h for place, (h, m, half) in found.items()}
    if re.fullmatch(r"(23:..|11:..pm) (0?0:00|12:00am)", " ".join([*clocks.values()][-2:])):
        clocks[max(clocks)] = "24:00"
    return clocks


def _stacked(sheet: Sheet) -> Sheet:
    """Return a row for each interval, in place of a row for each day."""
    clocks = _intervals(sheet.columns)
    kept = [place for place, name in enumerate(sheet.columns) if place not in clocks and not _grade(name)]
    columns = {sheet.headings[place]: np.repeat(sheet.spellings(place), len(clocks)) for place in kept}
    columns["time"] = np.tile([*clocks.values()], len(sheet))
    columns["reading"] = np.column_stack([*map(sheet.spellings, clocks)]).ravel()
    if any(units := [unit_in(sheet.columns[place]) for place in clocks]):
        columns["reading unit"] = np.tile(units, len(sheet))
    cells = [pd.Series(np.asarray(column), dtype="str") for column in columns.values()]
    numbers = np.repeat(sheet.row_numbers, len(clocks))
    return Sheet(sheet.name, [*columns], cells, numbers, may_use_decimal_commas=sheet.may_use_decimal_commas)
