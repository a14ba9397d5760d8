"""Read a meter's interval data, and say what had to be assumed or left out."""

from datetime import timedelta, tzinfo
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, HOUR
from evagg_core.errors import InputError
from evagg_core.files.load import Load
from evagg_core.files.load_columns import Choices, find_sheet, readings
from evagg_core.files.load_times import written_times
from evagg_core.files.sheet import Sheet
from evagg_core.files.zones import NO_OFFSET

_LARGEST_READING = 1e7
_MINUTE = timedelta(minutes=1)
_ROWS_TO_SHOW_A_STEP = 8
_ROWS_TO_SHOW_A_REGISTER = 48
_FLOWS = ["value", "sold"]


def read_load_file(path: Path, zone: str, choices: Choices) -> tuple[Load, list[str]]:
    """Return the load, and notes for its owner. `zone` is the site's, and by default the file's too."""
    notes: list[str] = []
    clock = choices.timezone or ZoneInfo(zone)
    sheet, stated_unit = find_sheet(path, choices)
    rows, is_energy = readings(sheet, stated_unit, choices, notes)
    written, is_end = written_times(sheet, rows["value"].notna(), zone, choices, notes)
    rows = rows.join(written)
    is_timeless = rows["wall"].isna() & rows["value"].notna()
    sheet.reject(is_timeless, "the reading has no time. Fill it in or remove the row.")
    is_huge = (rows[_FLOWS].abs() > _LARGEST_READING).any(axis=1)
    sheet.reject(is_huge, "no meter reads so much. Correct the reading, or leave it blank.")

    rows = _paired(rows)
    rows["wall"], step = _on_the_step(sheet, _midnights_moved(rows["wall"]), rows["offset"])
    if is_end is None and (is_end := _is_end(rows, step)):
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
    turn = rows.groupby(["is_export", "wall", "offset"], dropna=False).cumcount()
    pairs = rows.groupby(["wall", "offset", turn], dropna=False)
    return rows.assign(**pairs[_FLOWS].transform("sum", skipna=False))[pairs.cumcount() == 0]


def _midnights_moved(wall: pd.Series) -> pd.Series:
    """Move to the next day each midnight that a meter wrote under the date of the day that it ends."""
    is_days_last = (wall == wall.shift().dt.floor("D")) & (wall.shift() > wall + DAY / 2)
    moved = wall.mask(is_days_last, wall + DAY)
    return wall if (moved.diff() < -HOUR).any() else moved  # in a shuffled file, the row before shows nothing


def _on_the_step(sheet: Sheet, wall: pd.Series, offset: pd.Series) -> tuple[pd.Series, timedelta]:
    """Return the times without a logger's drift of a few seconds, and their commonest step."""

    def spacings(wall: pd.Series) -> pd.Series:
        return (wall - offset.fillna(NO_OFFSET)).dropna().drop_duplicates().sort_values().diff().dropna()

    if (found := spacings(wall)).empty:
        raise InputError(f"{sheet.name} needs readings at two times or more, to show how long each lasts.")
    wall = wall.dt.round("min" if found.median() > 2 * _MINUTE else "s")
    if (found := spacings(wall)).empty or (step := found.mode().iloc[0]) > DAY:
        raise InputError(f"{sheet.name} is not interval data. Give a reading for each day at least.")
    is_off = found % step != pd.Timedelta(0)
    if step > HOUR or HOUR % step:
        is_off &= ((found - HOUR) % step != pd.Timedelta(0)) & ((found + HOUR) % step != pd.Timedelta(0))
    # A run of equal gaps is no outage: the meter's step has changed.
    runs = found.groupby((found != found.shift()).cumsum()).transform("size")
    if (is_off := is_off | ((found != step) & (runs >= _ROWS_TO_SHOW_A_STEP))).any():
        index = is_off.idxmax()
        raise sheet.error(
            index,
            f"it comes {found[index] / _MINUTE:g} minutes after the reading before, but the file's step is "
            f"{step / _MINUTE:g}. Correct the time, or give each step a file of its own.",
        )
    return wall, step.to_pytimedelta()


def _is_end(rows: pd.DataFrame, step: timedelta) -> bool:
    first, last = rows["wall"].min(), rows["wall"].max()
    is_local = not (rows["offset"] == NO_OFFSET).any()
    return is_local and first - first.floor("D") == step and last == last.floor("D")


def _starts(wall: pd.Series, offset: pd.Series, step: timedelta, is_end: bool, clock: tzinfo) -> pd.Series:
    """Return each interval's start in UTC. As the clocks change, meters stamp by the old clock or the new."""
    if not is_end:
        by_new, by_old = _in_utc(wall, offset, clock), _in_utc(wall - HOUR, offset, clock) + HOUR
        is_misplaced = by_new.isna() | by_new.duplicated(keep=False)
        return by_new.mask(is_misplaced & by_old.notna() & ~by_old.isin(by_new), by_old)
    # An end such as 00:59 is the interval's last minute.
    if step > 2 * _MINUTE and (wall + _MINUTE).dropna().pipe(lambda ends: ends == ends.dt.floor(step)).all():
        wall = wall + _MINUTE
    by_old, by_new = _in_utc(wall - step, offset, clock), _in_utc(wall, offset, clock) - step
    return by_old if step > HOUR else max(by_old, by_new, key=lambda starts: starts.nunique())


def _in_utc(wall: pd.Series, offset: pd.Series, clock: tzinfo) -> pd.Series:
    """Return times in UTC. Autumn's repeated times are taken in order, and spring's skipped ones are NaT."""
    local = wall.where(offset.isna())
    is_oldest_first = (wall.diff() < pd.Timedelta(0)).mean() < 0.5
    is_summer = local.groupby(local, dropna=False).cumcount(ascending=is_oldest_first) % 2 == 0
    on_site = local.dt.tz_localize(clock, is_summer.to_numpy(), "NaT").dt.tz_convert("UTC")
    return (wall - offset).dt.tz_localize("UTC").fillna(on_site)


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
    if (is_repeat := rows.duplicated()).any():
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
    rises = rows["value"].diff().dropna()
    only_rises = len(rows) >= _ROWS_TO_SHOW_A_REGISTER and (rises >= 0).all() and (rises > 0).mean() > 0.2
    if is_energy and only_rises:
        raise InputError(
            f"{sheet.name} only rises, as a meter's running total does. Give each interval's own use, "
            f"or name the column that has it with {choices.reading.flag}."
        )


def _is_other_zone(rows: pd.DataFrame, clock: tzinfo, zone: str) -> bool:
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
    ends = ends.where(ends <= (nexts := starts[1:].append(ends[-1:])), nexts)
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
        f"It has {is_gap.sum()} gap(s), {hours:g} hour(s) in all, which count as no use. "
        f"The longest begins at {longest:%Y-%m-%d %H:%M %Z}."
    ]
