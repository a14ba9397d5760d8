"""What the gateway asks of chargers, in the words of each version."""

from typing import Any

from evagg_chargers.ocpp.link import Link
from evagg_chargers.ocpp.profiles import Profile
from evagg_chargers.ocpp.readings import CURRENT, ENERGY, POWER, SOC, VOLTAGE, parts, whole

HEARTBEAT_S, SAMPLE_S = 60, 10
# Lists to ask for in turn, since one measurand that it lacks makes a charger refuse them all.
_MEASURANDS = (
    (ENERGY, POWER, CURRENT, VOLTAGE, SOC),
    (ENERGY, POWER, SOC),
    (ENERGY, POWER, CURRENT, VOLTAGE),
    (ENERGY, POWER),
    (ENERGY,),
)
_SAMPLING = {
    "MeterValueSampleInterval": ("SampledDataCtrlr", "TxUpdatedInterval"),
    "MeterValuesSampledData": ("SampledDataCtrlr", "TxUpdatedMeasurands"),
    "HeartbeatInterval": ("OCPPCommCtrlr", "HeartbeatInterval"),
}


async def trigger(link: Link, message: str, port: int = 0) -> bool:
    where = {"connectorId": port} if link.is_v16 else {"evse": {"id": port, "connectorId": 1}}
    reply = await link.call("TriggerMessage", {"requestedMessage": message} | (where if port else {}))
    return (reply or {}).get("status") == "Accepted"


async def read_slots(link: Link) -> int | None:
    """Return how many profiles the charger says that it keeps. Only 1.6 has a plain way to ask."""
    return next(map(whole, await _read(link, "MaxChargingProfilesInstalled")), None) if link.is_v16 else None


async def read_unit(link: Link) -> str | None:
    """Return the unit that the charger takes limits in, if it will say. Amps need no guess at its voltage."""
    if link.is_v16:
        values = await _read(link, "ChargingScheduleAllowedChargingRateUnit")
    else:
        reply = await link.call(
            "GetVariables", {"getVariableData": [_variable("SmartChargingCtrlr", "RateUnit")]}
        )
        values = [each.get("attributeValue") for each in parts((reply or {}).get("getVariableResult"))]
    units = {unit.strip().lower() for value in values for unit in str(value).split(",")}
    return "A" if units & {"a", "current"} else "W" if units & {"w", "power"} else None


async def ask_for_readings(link: Link) -> bool:
    """Say whether the charger will now send a reading every `SAMPLE_S`."""
    await _configure(link, "HeartbeatInterval", str(HEARTBEAT_S))
    status = await _configure(link, "MeterValueSampleInterval", str(SAMPLE_S))
    for measurands in _MEASURANDS:
        if await _configure(link, "MeterValuesSampledData", ",".join(measurands)) != "Rejected":
            break
    return status == "Accepted"


async def clear_leftovers(link: Link) -> None:
    """A cap on the whole station stays, as its installer may have set it to guard the wiring."""
    for purpose in ("TxProfile", "TxDefaultProfile"):
        which = {"chargingProfilePurpose": purpose}
        await link.call("ClearChargingProfile", which if link.is_v16 else {"chargingProfileCriteria": which})


async def set_profile(link: Link, profile: Profile) -> bool | None:
    """Say whether it was accepted; None if no answer came."""
    if link.is_v16:
        body: dict[str, Any] = profile.about | {
            "chargingProfileId": profile.id,
            "chargingSchedule": profile.schedule,
        }
        if body.get("transactionId", "").isdecimal():
            body["transactionId"] = int(body["transactionId"])
        payload = {"connectorId": profile.port, "csChargingProfiles": body}
    else:
        body = profile.about | {"id": profile.id, "chargingSchedule": [profile.schedule | {"id": profile.id}]}
        payload = {"evseId": profile.port, "chargingProfile": body}
    reply = await link.call("SetChargingProfile", payload)
    return None if reply is None else reply.get("status") == "Accepted"


async def _read(link: Link, key: str) -> list[Any]:
    reply = await link.call("GetConfiguration", {"key": [key]})
    return [each.get("value") for each in parts((reply or {}).get("configurationKey"))]


async def _configure(link: Link, key: str, value: str) -> object:
    """Return the charger's status."""
    if link.is_v16:
        return (await link.call("ChangeConfiguration", {"key": key, "value": value}) or {}).get("status")
    change = _variable(*_SAMPLING[key]) | {"attributeValue": value}
    reply = await link.call("SetVariables", {"setVariableData": [change]}) or {}
    return next((each.get("attributeStatus") for each in parts(reply.get("setVariableResult"))), None)


def _variable(component: str, name: str) -> dict[str, Any]:
    return {"component": {"name": component}, "variable": {"name": name}}
