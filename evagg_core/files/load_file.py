"""Read a meter's interval data, and say what had to be assumed or left out."""

from datetime import timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, HOUR
from evagg_core.errors import InputError
from evagg_core.files.load import Load
from evagg_core.files.load_columns import Stamps, find_sheet, readings, stamps
from evagg_core.files.sheet import Sheet

_LARGEST_READING = 1e7
_MINUTE = timedelta(minutes=1)
_ROWS_TO_SHOW_A_STEP = 8
_ROWS_TO_SHOW_A_REGISTER = 48


def read_load(path: Path, zone: str) -> tuple[Load, list[str]]:
    """Return the load, and notes for its owner. Times that name no offset are on the clocks of `zone`."""
    sheet = find_sheet(path)
    if not len(sheet):
        raise InputError(f"{sheet.name} has no rows under its header. Export the load again.")
    values, is_energy = readings(sheet)
    written = stamps(sheet)
    is_timeless = written.wall.isna() & ~np.isnan(values)
    sheet.reject(is_timeless, "the reading has no time. Fill it in or remove the row.")
    is_huge = np.abs(values) > _LARGEST_READING
    sheet.reject(is_huge, "no meter reads so much. Correct the reading, or leave it blank.")

    notes: list[str] = []
    written, step = _on_the_step(sheet, written)
    is_end = _is_end(written, step) if written.is_end is None else written.is_end
    if is_end and written.is_end is None:
        notes.append(
            "Its times run from just after midnight to midnight, so they were read as interval ends."
        )
    rows = pd.DataFrame({"start": _starts(written, step, is_end, zone), "value": values})
    if (is_blank := rows["start"].notna() & rows["value"].isna()).any():
        notes.append(
            f"{is_blank.sum()} reading(s) are blank, from row {sheet.row_numbers[is_blank.argmax()]}."
        )
    rows = rows.dropna(subset="value")
    if (is_skipped := rows["start"].isna()).any():
        notes.append(
            f"Left out {is_skipped.sum()} reading(s) in the hour that the clocks skip, from row "
            f"{sheet.row_numbers[is_skipped.idxmax()]}. If the meter keeps standard time, add its UTC offset."
        )
    rows = rows[~is_skipped].sort_values("start", kind="stable")
    if (is_repeat := rows.duplicated()).any():
        notes.append(f"Left out {is_repeat.sum()} row(s) that repeat another.")
    rows = rows[~is_repeat]
    _check(sheet, rows, step, is_energy)
    if _is_other_zone(written, zone):
        notes.append(
            f'Its times were converted to {zone}. If the site is elsewhere, set "timezone" in the rate.'
        )

    series = pd.Series(rows["value"].to_numpy(), pd.DatetimeIndex(rows["start"]).rename(None))
    if step > HOUR:
        notes.append(f"Its readings are {step / HOUR:g} hours long, and each was spread evenly.")
    if step > HOUR and not step % HOUR:
        load = _by_hour(series, step, is_energy, zone, is_on_wall=written.offset.nunique() != 1)
    else:
        load = Load(series * (HOUR / step) if is_energy else series, step)
    return load, [f"{sheet.name}: {note}" for note in (*notes, *_gaps(load, zone))]


def _on_the_step(sheet: Sheet, written: Stamps) -> tuple[Stamps, timedelta]:
    """Return the commonest step, and the stamps without a logger's drift of a few seconds."""

    def spacings(wall: pd.Series) -> pd.Series:
        moments = wall - written.offset.fillna(pd.Timedelta(0))
        return moments.dropna().drop_duplicates().sort_values().diff().dropna()

    if (found := spacings(written.wall)).empty:
        raise InputError(f"{sheet.name} needs readings at two times or more, to show how long each lasts.")
    wall = written.wall.dt.round("min" if found.median() > 2 * _MINUTE else "s")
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
    return Stamps(wall, written.offset, written.is_end), step.to_pytimedelta()


def _is_end(written: Stamps, step: timedelta) -> bool:
    first, last = written.wall.min(), written.wall.max()
    is_local = not (written.offset == pd.Timedelta(0)).any()
    return is_local and first - first.floor("D") == step and last == last.floor("D")


def _starts(written: Stamps, step: timedelta, is_end: bool, zone: str) -> pd.Series:
    if not is_end:
        return _in_utc(written.wall, written.offset, zone)
    # An interval that ends as the clocks change is stamped by the old clock or the new, as meters differ.
    by_old = _in_utc(written.wall - step, written.offset, zone)
    by_new = _in_utc(written.wall, written.offset, zone) - step
    if step > HOUR:
        return by_old
    return max(by_old, by_new, key=lambda starts: starts.nunique())


def _in_utc(wall: pd.Series, offset: pd.Series, zone: str) -> pd.Series:
    """Return times in UTC. Autumn's repeated times are taken in order, and spring's skipped ones are NaT."""
    local = wall.where(offset.isna())
    is_oldest_first = (wall.diff() < pd.Timedelta(0)).mean() < 0.5
    is_summer = local.groupby(local, dropna=False).cumcount(ascending=is_oldest_first) % 2 == 0
    on_site = local.dt.tz_localize(zone, is_summer.to_numpy(), "NaT").dt.tz_convert("UTC")
    return (wall - offset).dt.tz_localize("UTC").fillna(on_site)


def _check(sheet: Sheet, rows: pd.DataFrame, step: timedelta, is_energy: bool) -> None:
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
            f"{sheet.name} only rises, as a meter's running total does. Give each interval's own use."
        )


def _is_other_zone(written: Stamps, zone: str) -> bool:
    moments = (written.wall - written.offset).dt.tz_localize("UTC").dropna()
    return bool(
        (moments.dt.tz_convert(zone).dt.tz_localize(None) != written.wall[moments.index]).mean() > 0.01
    )


def _by_hour(series: pd.Series, step: timedelta, is_energy: bool, zone: str, is_on_wall: bool) -> Load:
    """Cut long readings into hours, since a clock change makes one of them an hour longer or shorter."""
    starts = series.index
    ends = starts + step
    if is_on_wall:
        walls = starts.tz_convert(zone).tz_localize(None) + step
        ends = walls.tz_localize(zone, np.ones(len(walls), bool), "shift_forward").tz_convert("UTC")
    ends = ends.where(ends <= (nexts := starts[1:].append(ends[-1:])), nexts)
    hours = np.asarray((ends - starts) // HOUR)
    power_kw = (series / hours if is_energy else series).repeat(hours)
    into_reading = pd.to_timedelta(power_kw.groupby(level=0).cumcount().to_numpy(), "h")
    return Load(power_kw.set_axis(power_kw.index + into_reading), HOUR)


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
