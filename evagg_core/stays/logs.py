"""Build a fleet from a charging log, and say what had to be assumed or left out."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field, ValidationError

from evagg_core.clock import DAY, HOUR, working_days
from evagg_core.errors import InputError
from evagg_core.files.grid import listed
from evagg_core.files.log_checks import LEAST_KW, UNREADABLE, Log, swap_warning, usable_sessions
from evagg_core.files.log_columns import METERS, LogLayout
from evagg_core.files.moments import zone_flag
from evagg_core.files.sessions import read_sessions
from evagg_core.settings import SiteSettings
from evagg_core.settings.base import Section
from evagg_core.stays.fleet import Fleet

_ROWS_NAMED = 10
_TIMES = ("arrival", "departure", "duration", "charging_time", "idle_time")
_ROLES = {f"{role}_column": role for role in (*_TIMES, *METERS, "energy", "power", "driver", "station")}


class Assumptions(Section):
    """What a log does not say."""

    capacity_kwh: float = Field(default=60, ge=1, le=10_000)
    power_kw: float = Field(default=7, ge=0.1, le=5000)
    discharge_kw: float = Field(default=0, ge=0, le=5000)
    departure_soc_pct: float = Field(default=90, ge=10, le=100)


class _Flags(Assumptions):
    """The flags of `evagg fleet` for a log, but for those that name columns."""

    energy_unit: Literal["kwh", "wh", "mwh"] | None = None
    power_unit: Literal["kw", "w"] | None = None
    date_order: Literal["mdy", "dmy"] | None = None
    timezone: str | None = None
    utc: bool = False
    station: list[str] | str = Field(default_factory=list)


def fleet_by_flags(
    path: Path, flags: Mapping[str, Any], settings: SiteSettings, hashed: Callable[[str], str] | None = None
) -> tuple[Fleet, str]:
    """Return a log's fleet, and an account of how it was made. A flag that is None was not given."""
    given = {name: value for name, value in flags.items() if value is not None}
    columns = {role: str(given.pop(name)) for name, role in _ROLES.items() if name in given}
    try:
        own = _Flags(**given)
    except ValidationError as error:
        faults = "; ".join(f"{each['loc'][0]}: {each['msg']}" for each in error.errors())
        raise InputError(f"Bad option for the log. {faults}. `evagg fleet --help` lists them.") from None
    is_day_first = None if own.date_order is None else own.date_order == "dmy"
    stations = [own.station] if isinstance(own.station, str) else own.station
    layout = LogLayout(
        columns, own.energy_unit, zone_flag(own.timezone), own.utc, is_day_first, own.power_unit, stations
    )
    return fleet_from_log(path, layout, own, settings, hashed)


def fleet_from_log(
    path: Path,
    layout: LogLayout,
    assumed: Assumptions,
    settings: SiteSettings,
    hashed: Callable[[str], str] | None = None,
) -> tuple[Fleet, str]:
    """Return the fleet, and an account of how it was made.

    Plain charging of the fleet delivers the energy that the log records.
    A driver's pseudonym is their card as `hashed`, or else a number in order of first arrival.
    """
    log = read_sessions(path, layout)
    usable, left_out = usable_sessions(log, layout.stations)
    counts = {"rows read": len(log.sessions)}
    counts |= {f"left out {cause}": len(rows) for cause, rows in left_out.items()}
    if usable.empty:
        found = ", ".join(f"{count} {what}" for what, count in counts.items())
        raise InputError(
            f"{path} has no usable session: {found}. Check that it is right to take {log.reading}."
        )
    sessions = usable.sort_values(list(usable.columns), ignore_index=True)
    cards = sessions["driver"].str.strip().str.upper().replace("", None)
    names = {
        card: hashed(card) if hashed else f"anon{n:04}" for n, card in enumerate(cards.dropna().unique(), 1)
    }
    sessions = _with_powers(sessions.assign(driver=cards.map(names)), assumed)
    sessions = _with_batteries(sessions, assumed, settings.efficiency)
    counts |= {"sessions kept": len(sessions), **_oddities(sessions, assumed, settings)}
    drawing = f"draw {assumed.power_kw:g} kW, " if sessions["assumed_power_kw"].notna().any() else ""
    lines = [
        f"Took {log.reading}.",
        *(f"{count:>8,} {what}" for what, count in counts.items() if count),
        *_rows_left_out(log, left_out),
        *log.notes,
        *_calendar(sessions),
        *swap_warning(usable["arrival"]),
        _clock_note(layout, log),
        f"Assumed, as a log does not say: {assumed.capacity_kwh:g} kWh batteries that leave at "
        f"{assumed.departure_soc_pct:g}%; chargers that {drawing}feed back "
        f"{assumed.discharge_kw:g} kW and are {settings.efficiency * 100:g}% efficient; "
        "and no response to an incentive.",
        f"Kept {len(names):,} drivers under pseudonyms. A backtest knows only what they declared.",
    ]
    if not names:
        lines.append("If a column has each session's card, driver or car, name it with --driver-column.")
    if assumed.discharge_kw > 0:
        lines.append(
            'A log shows no battery, so cars feed back only in backtests with driver_input = "exact".'
        )
    return Fleet(_fleet_rows(sessions, assumed, settings.efficiency)), "\n".join(lines)


def _with_powers(sessions: pd.DataFrame, assumed: Assumptions) -> pd.DataFrame:
    """Give each stay the log's power, or else the assumed one, but never less than its energy needs."""
    stay_h = (sessions["departure"] - sessions["arrival"]) / HOUR
    needed_kw = np.ceil((1000 * sessions["energy_kwh"] / stay_h).round(6)) / 1000
    stated_kw = sessions["power_kw"].fillna(assumed.power_kw).round(3).clip(LEAST_KW)
    return sessions.assign(
        assumed_power_kw=np.where(sessions["power_kw"].isna(), assumed.power_kw, np.nan),
        power_kw=np.maximum(stated_kw, needed_kw),
        needs_more_power=needed_kw > stated_kw,
    )


def _rows_left_out(log: Log, left_out: dict[str, list[int]]) -> list[str]:
    lines = []
    for cause, rows in left_out.items():
        numbers = listed([str(row) for row in rows], _ROWS_NAMED)
        lines.append(f"Left out {cause}: {'rows' if len(rows) > 1 else 'row'} {numbers}")
        if cause == UNREADABLE:
            lines += [f"  {log.unreadable[row]}" for row in rows[:_ROWS_NAMED]]
    return lines


def _with_batteries(sessions: pd.DataFrame, assumed: Assumptions, efficiency: float) -> pd.DataFrame:
    # The log's energy is at the plug. A session larger than the assumed battery implies a larger one.
    gain_kwh = sessions["energy_kwh"] * efficiency
    needed_kwh = np.ceil((gain_kwh * 100 / assumed.departure_soc_pct).round(6))
    capacity_kwh = needed_kwh.clip(assumed.capacity_kwh)
    wanted_kwh = capacity_kwh * assumed.departure_soc_pct / 100
    return sessions.assign(
        capacity_kwh=capacity_kwh, wanted_kwh=wanted_kwh, arrival_kwh=(wanted_kwh - gain_kwh).clip(0)
    )


def _fleet_rows(sessions: pd.DataFrame, assumed: Assumptions, efficiency: float) -> pd.DataFrame:
    """Return a row for each day of each stay."""
    days = (sessions["departure"].dt.ceil("D") - sessions["arrival"].dt.floor("D")).dt.days
    parts = sessions.loc[sessions.index.repeat(days)].reset_index(names="number")
    midnight = parts["arrival"].dt.floor("D") + pd.to_timedelta(parts.groupby("number").cumcount(), "D")
    start, end = np.maximum(parts["arrival"], midnight), np.minimum(parts["departure"], midnight + DAY)

    def charged_kwh(moment: pd.Series) -> pd.Series:
        """Return the charge that plain charging would have reached, which a car is owed at midnight."""
        gain_kwh = parts["power_kw"] * efficiency * ((moment - parts["arrival"]) / HOUR)
        return np.minimum(parts["arrival_kwh"] + gain_kwh, parts["wanted_kwh"])

    rows = {
        "vehicle_id": "session" + (parts["number"] + 1).astype("int64[pyarrow]").astype("str").str.zfill(6),
        "incentive_usd": 0,
        "capacity_kwh": parts["capacity_kwh"],
        "power_kw": parts["power_kw"],
        "assumed_power_kw": parts["assumed_power_kw"],
        # A spreadsheet would run a name that starts like a formula.
        "charger_id": parts["station"].str.replace(r"^([=+@-])", r"'\1", regex=True).replace("", None),
        "driver_id": parts["driver"],
        "declared_stay_hours": ((parts["declared_departure"] - parts["arrival"]) / HOUR)
        .where(start == parts["arrival"])
        .round(4),
        "declared_kwh": parts["declared_kwh"].where(start == parts["arrival"]),
        "discharge_kw": assumed.discharge_kw,
        "day": midnight.dt.date,
    }
    owed_kwh = charged_kwh(end).mask(end == parts["departure"], parts["wanted_kwh"])
    for side, moment, held_kwh in (("arrival", start, charged_kwh(start)), ("departure", end, owed_kwh)):
        hours, seconds = divmod((moment - midnight).dt.total_seconds().round(), 3600)
        rows[f"{side}_hour"], rows[f"{side}_minute"] = hours, (seconds / 60).round(2)
        rows[f"{side}_soc_pct"] = (100 * held_kwh / parts["capacity_kwh"]).round(4)
    # The last half second of a day rounds to no stay at all.
    return pd.DataFrame(rows).query("arrival_hour < 24")


def _oddities(sessions: pd.DataFrame, assumed: Assumptions, settings: SiteSettings) -> dict[str, int]:
    arrival, departure = sessions["arrival"], sessions["departure"]
    marks = {
        f"arrive before {settings.first_hour:02}:00, the first operating hour": (
            arrival.dt.hour < settings.first_hour
        ),
        "stay past midnight, and are split there": departure > arrival.dt.floor("D") + DAY,
        "need a larger battery, and are given one": sessions["capacity_kwh"] > assumed.capacity_kwh,
        "have no power in the log; see --power-kw": sessions["assumed_power_kw"].notna(),
        "need more power for their energy, and are given it": sessions["needs_more_power"],
        "repeat another's times and energy; check for overlapping exports": sessions.duplicated(
            ["arrival", "departure", "energy_kwh"]
        ),
    }
    return {f"of them {what}": int(is_so.sum()) for what, is_so in marks.items()}


def _calendar(sessions: pd.DataFrame) -> list[str]:
    """Describe the log's days and usual hours, in which a wrong zone or a stray date shows at a glance."""
    days = sessions["arrival"].dt.floor("D").drop_duplicates().dt.date
    arrival, departure = (
        pd.Timestamp(0) + (moments - moments.dt.floor("D")).median()
        for moments in (sessions["arrival"], sessions["departure"])
    )
    lines = [
        f"From {days.min()} to {days.max()}. On the site's clock, the median arrival is {arrival:%H:%M} "
        f"and the median departure {departure:%H:%M}."
    ]
    if empty := sorted(set(working_days(days.min(), days.max())) - set(days)):
        lines.append(f"Working days with no arrival, the first of them {empty[0]}: {len(empty):,}.")
    return lines


def _clock_note(layout: LogLayout, log: Log) -> str:
    if layout.zone is None:
        return "Times were taken as written. If that is not the site's clock, see --timezone and --utc."
    if layout.is_utc or log.was_in_utc:
        return f"Times were in UTC, and were converted to {layout.zone}."
    return f"Times that name no zone were taken as {layout.zone}. If they are in UTC, add --utc."
