"""Word a default, a hold or a limit as a charging profile, in the charger's own dialect and on its clock."""

import math
from typing import Any, NamedTuple

from evagg_chargers.inbox import utc_text
from evagg_chargers.ocpp.quirks import DIALECTS, Quirks
from evagg_chargers.ocpp.station_state import StationState

HOLD_OVERLAP_S = 30  # a hold outlasts the limits that borrow from it, as clocks differ and cars are slow
_BACKDATE_S = 3600  # a profile that starts in the charger's future leaves a gap


class Profile(NamedTuple):
    """A profile, short of the names that differ between OCPP's versions."""

    port: int  # 0 is every port
    id: int  # the same id replaces, so profiles do not pile up
    about: dict[str, Any]
    schedule: dict[str, Any]


def default(station: StationState, quirks: Quirks) -> Profile:
    """The lasting default of every port. It needs no clock."""
    start = {} if DIALECTS[quirks.dialect].is_relative else {"startSchedule": quirks.default_since}
    return _profile(station, quirks, {0: station.safe_kw}, start)


def hold(station: StationState, port: int, until: float, now: float, limit_kw: float = 0.0) -> Profile:
    """A port's own default, which has another limit for a while.

    It does not expire, but goes back to the default itself. Some chargers would be left with no limit.
    """
    profile = default(station, station.quirks)
    if limit_kw < station.safe_kw:  # it lends the rest
        until += HOLD_OVERLAP_S
    if until > now and not station.dialect.is_relative:
        start, end = _span(station, now, until)
        periods_kw = {0: limit_kw, end - start: station.safe_kw}
        profile = _profile(station, station.quirks, periods_kw, {"startSchedule": utc_text(start)})
    if station.dialect.has_one_slot:
        return profile
    about = profile.about | {"stackLevel": station.dialect.hold_level or 0}
    return Profile(port, 1 + 2 * port, about, profile.schedule)


def limit(
    station: StationState,
    port: int,
    transaction: str,
    started_at: float,
    limit_kw: float,
    until: float,
    now: float,
) -> Profile:
    """The limit of one transaction."""
    about = {"chargingProfilePurpose": "TxProfile", "transactionId": transaction}
    if station.dialect.is_relative:  # which counts from the start of the transaction
        timing: dict[str, Any] = {"duration": int(until - started_at)}
    else:
        start, end = _span(station, now, until)
        timing, about["validTo"] = {"startSchedule": utc_text(start), "duration": end - start}, utc_text(end)
    profile = _profile(station, station.quirks, {0: limit_kw}, timing)
    return Profile(port, 2 + 2 * port, profile.about | about, profile.schedule)


def _profile(
    station: StationState, quirks: Quirks, periods_kw: dict[int, float], timing: dict[str, Any]
) -> Profile:
    phases = {"numberPhases": station.charger.phases} if quirks.names_phases else {}
    periods = [{"startPeriod": at, "limit": _rate(station, kw)} | phases for at, kw in periods_kw.items()]
    about = {
        "stackLevel": 0,
        "chargingProfilePurpose": "TxDefaultProfile",
        "chargingProfileKind": "Absolute" if "startSchedule" in timing else "Relative",
    }
    return Profile(
        0, 1, about, timing | {"chargingRateUnit": station.unit, "chargingSchedulePeriod": periods}
    )


def _span(station: StationState, now: float, until: float) -> tuple[int, int]:
    ahead_s = station.quirks.ahead_s or 0.0
    return max(0, int(now + ahead_s) - _BACKDATE_S), int(until + ahead_s)


def _rate(station: StationState, limit_kw: float) -> float:
    """Round down, to 0.1 A or 1 W. Less than the charger can give is off."""
    if not station.offerable_kw(limit_kw):
        return 0
    if station.unit == "W":
        return math.floor(limit_kw * 1000 + 1e-4)
    return math.floor(limit_kw / station.charger.kw_per_amp * 10 + 1e-4) / 10
