"""Read a meter's interval data, and say what had to be assumed or left out."""

from datetime import timedelta, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, HOUR
from evagg_core.errors import InputError
from evagg_core.files.columns import Refusals
from evagg_core.files.grid import listed
from evagg_core.files.load import Load
from evagg_core.files.load_columns import Choices, find_sheet, readings
from evagg_core.files.load_times import written_times
from evagg_core.files.sheet import Sheet
from evagg_core.files.zones import NO_OFFSET
from evagg_core.settings.load_layout import LoadLayout

_LARGEST_READING = 1e7
_MINUTE = timedelta(minutes=1)
_ROWS_TO_SHOW_A_STEP = 8
_ROWS_TO_SHOW_A_REGISTER = 48
_FLOWS = ["value", "sold"]


def read_load(
    path: Path, zone: str, layout: LoadLayout | None = None, *, setting: str | None = "building_load_layout"
) -> tuple[Load, list[str]]:
    """Return the load, and notes for its owner, which name `setting` or, with None, the flags.

    `zone` is the site's, and by default the file's too.
    """
    choices, notes = Choices(setting=setting, **dict(layout or {})), list[str]()
    clock = choices.timezone or ZoneInfo(zone)
    sheet, stated_unit = find_sheet(path, choices)
    refusals, is_read = Refusals(), pd.Series(True, range(len(sheet)))
    with refusals.gathering():
        rows, is_energy = readings(sheet, stated_unit, choices, notes)
        is_read = rows["value"].notna()
    with refusals.gathering():
        written, is_end = written_times(sheet, is_read, zone, choices, notes)
    refusals.check()
    rows = rows.join(written)
    is_timeless = rows["wall"].isna() & rows["value"].notna()
    sheet.reject(is_timeless, "the reading has no time. Fill it in or remove the row.")
    is_huge = (rows[_FLOWS].abs() > _LARGEST_READING).any(axis=1)
    sheet.reject(is_huge, "no meter reads so much. Correct the reading, or leave it blank.")

    rows = _paired(rows)
    rows["wall"] = _midnights_moved(rows["wall"])
    rows, step = _on_the_step(sheet, rows, is_energy, notes)
    if is_end is None and _is_end(rows, step):
        is_end = True
        notes.append(
            "Its times run from just after midnight to midnight, so they were read as interval ends."
        )
    rows["start"] = _starts(rows["wall"], rows["offset"], step, bool(is_end), clock)
    is_on_wall, is_other_zone = rows["offset"].nunique() != 1, _is_other_zone(rows, clock, zone)
    rows = _kept(sheet, rows[["start", *_FLOWS]], choices, notes)
    _check(sheet, rows, step, is_energy, choices)
    if is_other_zone:
        notes.append(
            f'Its times were converted to {zone}. If the site is elsewhere, set "timezone" in the rate.'
        )

    flows = rows.set_index("start").rename_axis(None)
    if step > HOUR:
        notes.append(f"Its readings are {step / HOUR:g} hours long, and each was spread evenly.")
    if step > HOUR and not step % HOUR:
        flows, step = _by_hour(flows, step, is_energy, clock, is_on_wall), HOUR
    elif is_energy:
        flows *= HOUR / step
    load = Load(flows["value"].rename(None), step, flows["sold"] if flows["sold"].any() else None)
    return load, [f"{sheet.name}: {note}" for note in (*notes, *_gaps(load, zone))]


def _paired(rows: pd.DataFrame) -> pd.DataFrame:
    """Return one row for each interval, where imports and exports each have their own."""
    if rows["flow"].nunique() == 1:
        return rows
    turn = rows.groupby(["flow", "wall", "offset"], dropna=False).cumcount()
    pairs = rows.groupby(["wall", "offset", turn], dropna=False)
    return rows.assign(**pairs[_FLOWS].transform("sum", skipna=False))[pairs.cumcount() == 0]


def _midnights_moved(wall: pd.Series) -> pd.Series:
    """Move to the next day each midnight that a meter wrote under the date of the day that it ends."""
    is_days_last = (wall == wall.shift().dt.floor("D")) & (wall.shift() > wall + DAY / 2)
    moved = wall.mask(is_days_last, wall + DAY)
    return wall if (moved.diff() < -HOUR).any() else moved  # in a shuffled file, the row before shows nothing


def _on_the_step(
    sheet: Sheet, rows: pd.DataFrame, is_energy: bool, notes: list[str]
) -> tuple[pd.DataFrame, timedelta]:
    """Return the rows without a logger's drift of seconds or its extra rows, and their commonest step."""

    def moments() -> pd.Series:
        return (rows["wall"] - rows["offset"].fillna(NO_OFFSET)).dropna().sort_values(kind="stable")

    def spacings() -> pd.Series:
        found = moments().diff()
        return found[found > pd.Timedelta(0)]

    if (found := spacings()).empty:
        raise InputError(f"{sheet.name} needs readings at two times or more, to show how long each lasts.")
    rows = rows.assign(wall=rows["wall"].dt.round("min" if found.median() > 2 * _MINUTE else "s"))
    if (found := spacings()).empty or (step := found.mode().iloc[0]) > DAY:
        raise InputError(f"{sheet.name} is not interval data. Give a reading for each day at least.")
    if (found < step).any():
        extra = _between_steps(moments(), step)
        # A power taken between two others can go. An energy is a part of its interval's.
        if 0 < len(extra) < len(rows) / 4 and not (is_energy and rows.loc[extra, "value"].any()):
            numbers = listed([str(number) for number in sheet.row_numbers[extra]])
            notes.append(f"Left out the rows between its steps of {step / _MINUTE:g} minutes: {numbers}.")
            rows = rows.drop(extra)
            found = spacings()
    odd = found[found != step]
    is_off = odd % step != pd.Timedelta(0)
    if step > HOUR or HOUR % step:
        is_off &= ((odd - HOUR) % step != pd.Timedelta(0)) & ((odd + HOUR) % step != pd.Timedelta(0))
    # A run of equal gaps is no outage: the meter's step has changed.
    runs = odd.groupby((found != found.shift()).cumsum()[odd.index]).transform("size")
    if (is_off := is_off | (runs >= _ROWS_TO_SHOW_A_STEP)).any():
        index = is_off.idxmax()
        raise sheet.error(
            index,
            f"it comes {found[index] / _MINUTE:g} minutes after the reading before, but the file's step is "
            f"{step / _MINUTE:g}. Correct the time, or give each step a file of its own.",
        )
    return rows, step.to_pytimedelta()


def _between_steps(moments: pd.Series, step: pd.Timedelta) -> pd.Index:
    """Return the stray rows that fall between two others a step apart. A run of finer steps is not stray."""
    phases = (moments - moments.iloc[0]) % step
    on_step = moments.where(phases == phases.mode().iloc[0])
    is_between = on_step.bfill() - on_step.ffill() == step
    is_finer = is_between.rolling(2 * _ROWS_TO_SHOW_A_STEP).sum() >= _ROWS_TO_SHOW_A_STEP
    return moments.index[:0] if is_finer.any() else moments.index[is_between]


def _is_end(rows: pd.DataFrame, step: timedelta) -> bool:
    first, last = rows["wall"].min(), rows["wall"].max()
    is_local = not (rows["offset"] == NO_OFFSET).any()
    return is_local and first - first.floor("D") == step and last == last.floor("D")


def _starts(wall: pd.Series, offset: pd.Series, step: timedelta, is_end: bool, clock: tzinfo) -> pd.Series:
    """Return each interval's start in UTC. As the clocks change, meters stamp by the old clock or the new."""
    if not is_end:
        by_new = _in_utc(wall, offset, clock)
        is_misplaced = by_new.isna() | _is_repeated(by_new)
        if not is_misplaced.any():
            return by_new
        by_old = _in_utc(wall - HOUR, offset, clock) + HOUR
        return by_new.mask(is_misplaced & by_old.notna() & ~by_old.isin(by_new), by_old)
    # An end such as 00:59 is the interval's last minute.
    later = wall.dropna() + _MINUTE
    if step > 2 * _MINUTE and (later == later.dt.floor(step)).all():
        wall = wall + _MINUTE
    by_old, by_new = _in_utc(wall - step, offset, clock), _in_utc(wall, offset, clock) - step
    return by_old if step > HOUR else max(by_old, by_new, key=lambda starts: starts.nunique())


def _in_utc(wall: pd.Series, offset: pd.Series, clock: tzinfo) -> pd.Series:
    """Return times in UTC. Autumn's repeated times are taken in order, and spring's skipped ones are NaT."""
    local = wall.where(offset.isna())
    is_oldest_first = (wall.diff() < pd.Timedelta(0)).mean() < 0.5
    repeated = local[_is_repeated(local)]
    turns = repeated.groupby(repeated).cumcount(ascending=is_oldest_first)
    is_summer = ~local.index.isin(turns.index[turns % 2 == 1])
    on_site = local.dt.tz_localize(clock, is_summer, "NaT").dt.tz_convert("UTC")
    return (wall - offset).dt.tz_localize("UTC").fillna(on_site)


def _is_repeated(times: pd.Series) -> pd.Series:
    """Mark the times that come more than once. Sorting a column that is all but in order beats hashing it."""
    in_order = times.sort_values(kind="stable")
    return times.isin(in_order[in_order == in_order.shift()])


def _kept(sheet: Sheet, rows: pd.DataFrame, choices: Choices, notes: list[str]) -> pd.DataFrame:
    """Return the rows in order, less those that are blank, repeated, or at a time that never came."""
    if (is_blank := rows["start"].notna() & rows["value"].isna()).any():
        notes.append(
            f"{is_blank.sum()} reading(s) are blank, from row {sheet.row_numbers[is_blank.idxmax()]}."
        )
    rows = rows.dropna(subset="value")
    if (is_skipped := rows["start"].isna()).any():
        notes.append(
            f"Left out {is_skipped.sum()} reading(s) in the hour that the clocks skip, from row "
            f"{sheet.row_numbers[is_skipped.idxmax()]}. If the meter keeps standard time, give its zone, "
            f"as in {choices.how('timezone', 'Etc/GMT+5')} for EST."
        )
    rows = rows[~is_skipped].sort_values("start", kind="stable")
    if (is_repeat := (rows == rows.shift()).all(axis=1)).any():
        notes.append(f"Left out {is_repeat.sum()} row(s) that repeat another.")
    return rows[~is_repeat]


def _check(sheet: Sheet, rows: pd.DataFrame, step: timedelta, is_energy: bool, choices: Choices) -> None:
    if rows.empty:
        raise InputError(f"{sheet.name} has no readings. Export the load again.")
    if (is_rival := rows["start"].diff() < (step - HOUR if step > HOUR else step)).any():
        raise sheet.error(
            is_rival.idxmax(),
            f"row {sheet.row_numbers[rows.index[is_rival.argmax() - 1]]} has another reading for this time. "
            "Remove one; if they are of two meters, add them up or give each a file.",
        )
    if is_energy and _is_running_total(rows["value"]):
        raise InputError(
            f"{sheet.name} only rises, as a meter's running total does. Give each interval's own use, "
            f"or name the column that has it with {choices.reading.flag}."
        )


def _is_running_total(values: pd.Series) -> bool:
    """Say whether readings hardly ever fall. A short run of them must also dwarf its rises."""
    changes = values.diff()
    rises, falls = changes[changes > 0], changes[changes < 0]
    if len(values) >= _ROWS_TO_SHOW_A_REGISTER:
        return len(rises) > max(len(values) / 5, 10 * len(falls))
    return len(rises) >= max(0.8 * len(values), 10 * len(falls), 8) and values.median() > 200 * rises.median()


def _is_other_zone(rows: pd.DataFrame, clock: tzinfo, zone: str) -> bool:
    rows = rows[:: len(rows) // 10_000 + 1]
    moments = _in_utc(rows["wall"], rows["offset"], clock).dropna()
    return (moments.dt.tz_convert(zone).dt.tz_localize(None) != rows["wall"][moments.index]).mean() > 0.01


def _by_hour(
    flows: pd.DataFrame, step: timedelta, is_energy: bool, clock: tzinfo, is_on_wall: bool
) -> pd.DataFrame:
    """Cut long readings into hours, since a clock change makes one of them an hour longer or shorter."""
    starts = flows.index
    ends = starts + step
    if is_on_wall:
        walls = starts.tz_convert(clock).tz_localize(None) + step
        ends = walls.tz_localize(clock, np.ones(len(walls), bool), "shift_forward").tz_convert("UTC")
    ends = np.minimum(ends, starts[1:].append(ends[-1:]))
    hours = np.asarray((ends - starts) // HOUR)
    flows_kw = (flows.div(hours, axis=0) if is_energy else flows).loc[starts.repeat(hours)]
    into_reading = pd.to_timedelta(flows_kw.groupby(level=0).cumcount().to_numpy(), "h")
    return flows_kw.set_axis(flows_kw.index + into_reading)


def _gaps(load: Load, zone: str) -> list[str]:
    starts = load.power_kw.index
    lengths = starts[1:] - starts[:-1] - load.step
    if not (is_gap := lengths > pd.Timedelta(0)).any():
        return []
    hours = sum(lengths[is_gap] / HOUR)
    longest = (starts[lengths.argmax()] + load.step).tz_convert(zone)
    return [
        f"It has {is_gap.sum()} gap(s), {hours:g} hour(s) in all. "
        "They count as no use in `evagg bill`, and at a site they are forecast. "
        f"The longest begins at {longest:%Y-%m-%d %H:%M %Z}."
    ]
