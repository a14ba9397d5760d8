"""What the gateway asks of chargers, in the words of each version."""

import math
from typing import Any

from evagg_chargers.answers import HEARTBEAT_S
from evagg_chargers.inbox import utc_text
from evagg_chargers.link import Link
from evagg_chargers.readings import MEASURANDS, parts
from evagg_chargers.station import Station

SAMPLE_S = 10
_BACKDATE_S = 60  # a profile that starts in the charger's future leaves a gap
_LONG_AGO = "2020-01-01T00:00:00Z"
_SAMPLING = {
    "MeterValueSampleInterval": ("SampledDataCtrlr", "TxUpdatedInterval"),
    "MeterValuesSampledData": ("SampledDataCtrlr", "TxUpdatedMeasurands"),
    "HeartbeatInterval": ("OCPPCommCtrlr", "HeartbeatInterval"),
}


async def trigger(link: Link, message: str) -> None:
    await link.call("TriggerMessage", {"requestedMessage": message})


async def read_unit(link: Link) -> str | None:
    """Return the unit that the charger takes limits in, if it will say. Amps need no guess at its voltage."""
    if link.is_v16:
        reply = await link.call("GetConfiguration", {"key": ["ChargingScheduleAllowedChargingRateUnit"]})
        values = [each.get("value") for each in parts((reply or {}).get("configurationKey"))]
    else:
        reply = await link.call(
            "GetVariables", {"getVariableData": [_variable("SmartChargingCtrlr", "RateUnit")]}
        )
        values = [each.get("attributeValue") for each in parts((reply or {}).get("getVariableResult"))]
    units = {unit.strip().lower() for value in values for unit in str(value).split(",")}
    return "A" if units & {"a", "current"} else "W" if units & {"w", "power"} else None


async def ask_for_readings(link: Link) -> None:
    await _configure(link, "HeartbeatInterval", str(HEARTBEAT_S))
    await _configure(link, "MeterValueSampleInterval", str(SAMPLE_S))
    # One measurand that it lacks makes a charger refuse the whole list.
    for count in (4, 2, 1):
        if await _configure(link, "MeterValuesSampledData", ",".join(MEASURANDS[:count])):
            break


async def clear_leftovers(link: Link) -> None:
    """A cap on the whole station stays, as its installer may have set it to guard the wiring."""
    for purpose in ("TxProfile", "TxDefaultProfile"):
        which = {"chargingProfilePurpose": purpose}
        await link.call("ClearChargingProfile", which if link.is_v16 else {"chargingProfileCriteria": which})


async def set_profile(
    link: Link,
    station: Station,
    limit_kw: float,
    port: int = 0,
    span: tuple[float, float] | None = None,
    transaction: str | None = None,
) -> bool | None:
    """Say whether it was accepted; None if no answer came.

    With no port it is the lasting default. With a port and a span it is a hold, or a transaction's limit.
    """
    schedule: dict[str, Any] = {
        "startSchedule": _LONG_AGO,
        "chargingRateUnit": station.unit,
        "chargingSchedulePeriod": [
            {"startPeriod": 0, "limit": _rate(station, limit_kw), "numberPhases": station.charger.phases}
        ],
    }
    profile: dict[str, Any] = {
        "stackLevel": int(bool(port) and not transaction),
        "chargingProfilePurpose": "TxProfile" if transaction else "TxDefaultProfile",
        "chargingProfileKind": "Absolute",
    }
    if span:
        start, until = int(span[0]) - _BACKDATE_S, int(span[1])
        schedule |= {"startSchedule": utc_text(start), "duration": until - start}
        profile["validTo"] = utc_text(until)
    if transaction:
        profile["transactionId"] = (
            int(transaction) if link.is_v16 and transaction.isdecimal() else transaction
        )
    profile_id = 1 + 2 * port + bool(transaction)  # the same id replaces, so profiles do not pile up
    if link.is_v16:
        profile |= {"chargingProfileId": profile_id, "chargingSchedule": schedule}
        payload = {"connectorId": port, "csChargingProfiles": profile}
    else:
        profile |= {"id": profile_id, "chargingSchedule": [schedule | {"id": profile_id}]}
        payload = {"evseId": port, "chargingProfile": profile}
    reply = await link.call("SetChargingProfile", payload)
    return None if reply is None else reply.get("status") == "Accepted"


def _rate(station: Station, limit_kw: float) -> float:
    """Round down, to 0.1 A or 1 W. Less than the charger can give is off."""
    if limit_kw < station.least_kw - 1e-9:
        return 0
    if station.unit == "W":
        return math.floor(limit_kw * 1000 + 1e-4)
    return math.floor(limit_kw / station.charger.kw_per_amp * 10 + 1e-4) / 10


async def _configure(link: Link, key: str, value: str) -> bool:
    if link.is_v16:
        status = (await link.call("ChangeConfiguration", {"key": key, "value": value}) or {}).get("status")
    else:
        change = _variable(*_SAMPLING[key]) | {"attributeValue": value}
        reply = await link.call("SetVariables", {"setVariableData": [change]}) or {}
        status = next((each.get("attributeStatus") for each in parts(reply.get("setVariableResult"))), None)
    return status != "Rejected"


def _variable(component: str, name: str) -> dict[str, Any]:
    return {"component": {"name": component}, "variable": {"name": name}}
