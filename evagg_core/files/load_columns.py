"""Find a load file's table, and the readings in it."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd

from evagg_core.errors import InputError
from evagg_core.files.columns import Role, find_header, find_table
from evagg_core.files.green_button import NO_UNIT
from evagg_core.files.grid import grids, listed
from evagg_core.files.load_days import interval_columns, stacked
from evagg_core.files.sheet import Sheet, column_name
from evagg_core.files.units import in_kilo, spelt, unit_in, without_unit
from evagg_core.files.zones import ZONE_COLUMN
from evagg_core.settings.load_layout import LoadLayout

START = r"start|begin|(^|_)from(_|$)"
END = r"(^|_|interval|period)end|(^|_)(to|he)(_|$)"

_WHEN = rf"time|date|_dt$|(^|_)(hour|day|utc|interval|period)(_|$)|{START}|{END}"
_USE = r"(^|_)(usage|value|load|demand|consumption|quantity|energy|power|reading)(_|$)"
_FLOW = r"(import|export)(s|ed)?|delivered|received|net|generation"
_NOT_A_READING = r"(^|_)(usd|cost|price|rate|per|co2|units?|date|time)(_|$)"
_UNIT_COLUMN = r"(usage_|measurement_)?(units?|uom|unit_of_measure(?:ment)?)"
_IMPORT = r"import|delivered|consumption|usage|forward"
_EXPORT = r"export|received|surplus"
_REVERSE = r"generation|reverse"
_EDI_UNITS = {"kh": "kwh", "k1": "kw"}  # as utilities code them for suppliers
_BOUGHT, _SOLD, _NET = range(3)
# By the flows that have rows, what a reading of each flow adds to the net and to the exports.
_WEIGHTS = {
    frozenset({_BOUGHT, _SOLD, _NET}): [(1, 0), (-1, 1), (0, 0)],
    frozenset({_BOUGHT, _SOLD}): [(1, 0), (-1, 1), (0, 0)],
    frozenset({_SOLD, _NET}): [(0, 0), (0, 1), (1, 0)],
    frozenset({_BOUGHT, _NET}): [(0, 1), (0, 0), (1, -1)],
}
_NUMBER = r"[-+(]?[\d.,]+(e[-+]?\d+)?\)?"
_TOTAL = r"(?i)(grand |sub-?)?totals?:?"

TIME = Role(
    "time", [lambda name: re.search(_WHEN, name) and not (unit_in(name) or re.search(ZONE_COLUMN, name))]
)


class Choices(LoadLayout):
    """What the user says of a load file, in the `setting` or else in flags."""

    setting: str | None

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
    heads = [row for grid in tables for row in grid.headers()]
    lines = (re.fullmatch(rf"{_UNIT_COLUMN}_(.+)", "_".join(row)) for row in heads)
    stated = {unit_in(line[3]) for line in lines if line and not without_unit(line[3])}
    unit = stated.pop() if len(stated) == 1 else ""

    def is_header(names: list[str]) -> bool:
        found = choices.reading.candidates(names)
        if choices.column is not None:
            return bool(found) and sum(map(bool, names)) > 1
        has_unit = unit or choices.unit or any(re.fullmatch(_UNIT_COLUMN, name) for name in names)
        usable = {name for name in found if has_unit or unit_in(name)}
        return bool(interval_columns(names) or any(usable - {time} for time in TIME.candidates(names)))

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
    if (is_worded := first >= "A").any():
        is_subtitle = first.str.match(r"[A-Za-z]+ [A-Za-z]+") & np.all([c == "" for c in rest], axis=0)
        sheet = sheet.where(~(is_worded & (first.str.fullmatch(_TOTAL) | is_subtitle)).to_numpy(bool))
    if not len(sheet):
        raise InputError(f"{sheet.name} has no rows under its header. Export the load again.")
    if choices.column is not None or not interval_columns(sheet.columns):
        return sheet, unit
    # Under a title such as Interval Usage, a row for each day is energy unless it says otherwise.
    if not unit and any(len(row) == 1 and "usage" in row[0] for row in heads):
        unit = NO_UNIT
    return stacked(sheet, [place for place, name in enumerate(sheet.columns) if not _grade(name)]), unit


def readings(sheet: Sheet, stated_unit: str, choices: Choices, notes: list[str]) -> tuple[pd.DataFrame, bool]:
    """Return each row's `flow`, its net `value` and what it `sold`; and whether in kWh rather than kW."""
    names = sheet.columns
    places = [place for place, name in enumerate(names) if _grade(name) or choices.reading.candidates([name])]
    counts = dict.fromkeys(places, len(sheet))
    if len(places) > 1:
        counts = {place: int(sheet.spellings(place).str.fullmatch(_NUMBER).sum()) for place in places}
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
    flows = _flows(sheet)
    values[flows == _SOLD] = np.abs(np.nan_to_num(values[flows == _SOLD]))
    rows = pd.DataFrame({"flow": flows, "value": values, "sold": 0.0})
    kinds = frozenset(pd.unique(flows).tolist())
    if kinds in _WEIGHTS:
        weights = np.array(_WEIGHTS[kinds])[flows]
        rows[["value", "sold"]] = np.where(weights == 0, 0, weights * values[:, None])
    for place in sold:
        own_unit = choices.unit or (unit if units[place] == units[bought] else units[place])
        exported = in_kilo(np.abs(np.nan_to_num(sheet.numbers(place, allow_blank=True))), own_unit)
        rows = rows.assign(value=rows["value"] - exported, sold=rows["sold"] + exported)
    return rows, unit.endswith("h")


def _grade(name: str) -> int:
    """Return how surely a name is that of readings: 3 for a unit, 2 for use, 1 for a flow, 0 if it is not."""
    if re.search(_NOT_A_READING, name):
        return 0
    if unit_in(name):
        return 3
    if re.search(_USE, name) and not re.search(f"{START}|{END}", name):
        return 2
    return 1 if re.fullmatch(_FLOW, name) else 0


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
        if not any(units.values()):
            cure += f"; and give its unit, as in {choices.how('unit', 'kWh')}"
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
    if columns:
        cells = {column_name(cell) for cell in sheet.spellings(columns[0]).unique()}
        units = {_EDI_UNITS.get(cell, cell) if without_unit(cell) else unit_in(cell) for cell in cells}
        return listed(sorted(units - {""}))
    # A label on each row may hold it, as Delivered Usage kWh does.
    for labels in map(sheet.spellings, range(len(names))):
        if unit_in(column_name(labels.iloc[0])) and not labels.iloc[0][0].isdigit():
            return listed(sorted({unit_in(column_name(label)) or "blank" for label in labels.unique()}))
    return ""


def _flows(sheet: Sheet) -> np.ndarray:
    """Return each row's flow, if some column sorts the rows into imports, exports and nets."""
    for place in range(len(sheet.columns)):
        cells = sheet.spellings(place)
        if not re.search(f"{_IMPORT}|{_EXPORT}|{_REVERSE}|net", cells.iloc[0].lower()):
            continue
        at_word, words = cells.str.lower().factorize()
        marks = [words.str.contains(mark) for mark in (f"{_EXPORT}|{_REVERSE}", r"\bnet\b", _IMPORT)]
        flows = np.select(marks, [_SOLD, _NET, _BOUGHT], -1)
        if len({*flows}) > 1 and -1 not in flows:
            return flows[at_word]
    return np.full(len(sheet), _BOUGHT)
