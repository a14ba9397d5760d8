"""Read what chargers send, which is often not what the schemas say. What makes no sense is left out."""

import math
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

ENERGY, POWER, CURRENT = "Energy.Active.Import.Register", "Power.Active.Import", "Current.Import"
VOLTAGE, SOC = "Voltage", "SoC"
_PHASE_SETS = (("L1", "L2", "L3"), ("L1-L2", "L2-L3", "L3-L1"))  # each measures the whole
_MOST_W = 5e6
_STANDBY_AMPS = 2


@dataclass(frozen=True)
class Reading:
    """One sample of a port's meter."""

    at: float | None  # by the charger's clock
    register_wh: float | None = None
    power_kw: float | None = None
    soc_pct: float | None = None


def number(value: Any) -> float | None:
    try:
        return float(value) if math.isfinite(float(value)) and not isinstance(value, bool) else None
    except (TypeError, ValueError, OverflowError):
        return None


def whole(value: Any) -> int | None:
    return None if (found := number(value)) is None else int(found)


def moment(text: Any) -> float | None:
    try:
        read = datetime.fromisoformat(text)
        return (read if read.tzinfo else read.replace(tzinfo=UTC)).timestamp()
    except (TypeError, ValueError, OverflowError):
        return None


def part(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def parts(value: Any) -> list[dict[str, Any]]:
    """Some chargers send one object where a list is due."""
    return [each for each in (value if isinstance(value, list) else [value]) if isinstance(each, dict)]


def meters_outlet(meter_values: Any) -> bool:
    """Say whether any of these is a flow at the outlet, which is OCPP's default location."""
    return any(
        (sample.get("location") or "Outlet") == "Outlet"
        and (sample.get("measurand") or ENERGY) in (ENERGY, POWER, CURRENT)
        for each in parts(meter_values)
        for sample in parts(each.get("sampledValue"))
    )


def read_meter_values(
    meter_values: Any, volts: float, phases: int = 1, skips_inlet: bool = True
) -> list[Reading]:
    """Return readings in order. The inlet may be a whole building's, so use it only for want of an outlet."""
    readings = [_reading(each, volts, phases, skips_inlet) for each in parts(meter_values)]
    useful = [each for each in readings if each != Reading(each.at)]
    return sorted(useful, key=lambda each: each.at or math.inf)


def _reading(meter_value: dict[str, Any], volts: float, phases: int, skips_inlet: bool) -> Reading:
    found: dict[str, dict[str, float]] = defaultdict(dict)  # by measurand and phase; "" is the total
    for sample in parts(meter_value.get("sampledValue")):
        value, measurand = _in_base_units(sample), str(sample.get("measurand") or ENERGY)
        is_skipped = skips_inlet and sample.get("location") == "Inlet" and measurand != VOLTAGE
        if value is not None and not is_skipped:
            phase = str(sample.get("phase") or "").removesuffix("-N")
            # The larger, as a periodic sample may repeat the register as it was at Transaction.Begin.
            found[measurand][phase] = max(value, found[measurand].get(phase, 0.0))

    # A North American port has one current, which may be reported on both legs, at the volts to neutral.
    power_w, amps = _total(found[POWER]), _total(found[CURRENT], phases)
    if amps is not None and (power_w is None or (not power_w and amps > _STANDBY_AMPS)):
        near_volts = [each for each in found[VOLTAGE].values() if 0.75 < each / volts < 1.25]
        power_w = amps * max(near_volts, default=volts)
    soc_pct = _total(found[SOC])
    return Reading(
        moment(meter_value.get("timestamp")),
        _total(found[ENERGY]),
        power_w / 1000 if power_w is not None and power_w < _MOST_W else None,
        soc_pct if soc_pct and soc_pct <= 100 else None,  # AC chargers that cannot know it send 0
    )


def _total(by_phase: dict[str, float], phases: int = 3) -> float | None:
    """Return the total if it is given, or else the sum of the largest `phases`."""
    if "" in by_phase:
        return by_phase[""]
    sets = (sorted(by_phase[name] for name in names if name in by_phase) for names in _PHASE_SETS)
    return max((sum(values[-phases:]) for values in sets if values), default=None)


def _in_base_units(sample: dict[str, Any]) -> float | None:
    measure = part(sample.get("unitOfMeasure"))
    value, power_of_ten = number(sample.get("value")), whole(measure.get("multiplier")) or 0
    if value is None or abs(power_of_ten) > 9:
        return None
    is_kilo = str(measure.get("unit") or sample.get("unit")).lower() in ("kwh", "kw")
    return number(value * 10.0 ** (power_of_ten + 3 * is_kilo))
