"""Read what chargers send, which is often not what the schemas say. What makes no sense is left out."""

import math
from collections import defaultdict
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

_ENERGY = "Energy.Active.Import.Register"
MEASURANDS = (_ENERGY, "Power.Active.Import", "Current.Import", "Voltage")
_PHASES = {"L1": 1, "L2": 2, "L3": 3, "L1-N": 1, "L2-N": 2, "L3-N": 3}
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


def read_meter_values(meter_values: Any, volts: float, phases: int = 1) -> list[Reading]:
    readings = [_reading(each, volts, phases) for each in parts(meter_values)]
    useful = [each for each in readings if each != Reading(each.at)]
    return sorted(useful, key=lambda each: each.at or math.inf)


def _reading(meter_value: dict[str, Any], volts: float, phases: int) -> Reading:
    found: dict[str, dict[int, float]] = defaultdict(dict)  # by measurand and phase; 0 is the total
    for sample in parts(meter_value.get("sampledValue")):
        value = _in_base_units(sample)
        phase = _PHASES.get(str(sample["phase"])) if sample.get("phase") else 0
        if value is not None and phase is not None:
            # The larger, as a periodic sample may repeat the register as it was at Transaction.Begin.
            by_phase = found[str(sample.get("measurand") or _ENERGY)]
            by_phase[phase] = max(value, by_phase.get(phase, 0.0))

    def total(measurand: str) -> float | None:
        by_phase = found[measurand]
        return by_phase.get(0, sum(by_phase.values())) if by_phase else None

    power_w = total("Power.Active.Import")
    # A North American port has one current, which may be reported on both legs, at the volts to neutral.
    by_leg = found["Current.Import"]
    amps = by_leg.get(0, sum(sorted(by_leg.values())[-phases:]))
    if by_leg and (power_w is None or (not power_w and amps > _STANDBY_AMPS)):
        told_volts = max(found["Voltage"].values(), default=0.0)
        power_w = amps * (told_volts if 0.75 < told_volts / volts < 1.25 else volts)
    soc_pct = total("SoC")
    return Reading(
        moment(meter_value.get("timestamp")),
        total(_ENERGY),
        power_w / 1000 if power_w is not None and power_w < _MOST_W else None,
        soc_pct if soc_pct and soc_pct <= 100 else None,  # AC chargers that cannot know it send 0
    )


def _in_base_units(sample: dict[str, Any]) -> float | None:
    measure = part(sample.get("unitOfMeasure"))
    value, power_of_ten = number(sample.get("value")), whole(measure.get("multiplier")) or 0
    if value is None or abs(power_of_ten) > 9:
        return None
    is_kilo = str(measure.get("unit") or sample.get("unit")).lower() in ("kwh", "kw")
    return number(value * 10.0 ** (power_of_ten + 3 * is_kilo))
