"""What the charger gateway last said of itself and its chargers."""

from collections.abc import Iterator
from datetime import datetime, timedelta
from typing import Any, Literal

from pydantic import AwareDatetime, BaseModel

from evagg_core.clock import eastern_text
from evagg_core.settings import Settings
from evagg_core.settings.chargers import ROSTER_NAME, STATE_NAME
from evagg_core.store.tables.operations import ALL_SITES
from evagg_core.text import some

_Name = Literal["no_gateway", "gateway_fault", "chargers_offline", "limits_ignored"]
_STATE_OVERDUE = timedelta(minutes=2)
_BRIEF_OUTAGE = timedelta(minutes=5)


class _Charger(BaseModel):
    id: str
    site: str
    is_online: bool
    offline_since_utc: AwareDatetime | None
    ignores_limits: bool
    faults: list[str] = []
    quirks: list[str] = []  # which the gateway works around


class _Lot(BaseModel):
    cars: int
    cars_charging: int
    cars_waiting: int
    power_kw: float | None
    budget_kw: float | None
    cars_held_by: dict[str, int] = {}  # by circuit


class _State(BaseModel):
    time_utc: AwareDatetime
    is_running: bool
    faults: list[str]
    chargers: list[_Charger]
    lots: dict[str, _Lot] = {}


def lot_now(settings: Settings, site: str, now: datetime) -> dict[str, Any] | None:
    """Return a site's cars and power, if the gateway is running."""
    state = _read(settings, now)
    return state.lots[site].model_dump() if state and state.is_running and site in state.lots else None


def charger_rows(settings: Settings, site: str, now: datetime) -> list[dict[str, Any]]:
    state = _read(settings, now)
    own = [each for each in state.chargers if each.site == site] if state else []
    return [each.model_dump(mode="json", exclude={"site"}) for each in own]


def charger_problems(settings: Settings, now: datetime) -> Iterator[tuple[_Name, str, str]]:
    """Yield each problem's name, site and text."""
    if not _has_chargers(settings):
        return
    state = _read(settings, now)
    if not (state and state.is_running):
        when = f"last ran at {eastern_text(state.time_utc)}" if state else "has not run"
        yield "no_gateway", ALL_SITES, f"The charger gateway {when}. Start `evagg chargers serve`."
        return
    if state.faults:
        yield "gateway_fault", ALL_SITES, " ".join(state.faults)
    for site in settings.sites:
        own = [each for each in state.chargers if each.site == site.name]
        lost = [each.id for each in own if _is_lost(each, now)]
        faults = [f"{each.id} {fault}" for each in own for fault in each.faults]
        texts = [f"Offline: {some(lost)}. Check their power, network and keys."] if lost else []
        if faults:
            texts.append(f"{some(faults, '; ')}.")
        if texts:
            yield "chargers_offline", site.name, " ".join(texts)
        if deaf := [each.id for each in own if each.ignores_limits]:
            text = f"Limits are refused or passed by {some(deaf)}. Check smart charging, clocks and volts."
            yield "limits_ignored", site.name, text


def _has_chargers(settings: Settings) -> bool:
    try:
        return bool((settings.chargers / ROSTER_NAME).read_bytes().strip())
    except OSError as error:
        return isinstance(error, PermissionError)


def _read(settings: Settings, now: datetime) -> _State | None:
    try:
        state = _State.model_validate_json((settings.chargers / STATE_NAME).read_bytes())
    except (OSError, ValueError):
        return None
    state.is_running &= now - state.time_utc < _STATE_OVERDUE
    for charger in state.chargers:
        charger.is_online &= state.is_running
    return state


def _is_lost(charger: _Charger, now: datetime) -> bool:
    since = charger.offline_since_utc
    return not charger.is_online and (since is None or now - since > _BRIEF_OUTAGE)
