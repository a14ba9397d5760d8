"""The one judgment of what each car can have, made for all of a site's promises together.

Each promise reserves power on its circuits, minute by minute and as late as it can, the oldest promise first.
The reservations are a schedule that the wiring can carry, so what they hold can be promised. The controller
gives each car what is reserved for now, and the page states what is reserved in all. Charge now has the rest.
Power and energy are as offered by the charger, of which a car takes the share that it has shown.
"""

import math
from collections import Counter
from itertools import pairwise

import numpy as np

from evagg_chargers.lot.port import Port
from evagg_chargers.lot.stay import PortStay
from evagg_chargers.ocpp.profiles import HOLD_OVERLAP_S
from evagg_chargers.steering.supply import Supply

EARLY_H = 1 / 30  # for a limit to be sent, and for the car to follow it
_SLOT_H = 1 / 60
_STARTS_H = np.arange(18 * 60) * _SLOT_H  # a departure beyond these is judged as if it came at their end
_LASTS_S = 20
_USABLE_SHARE = 0.97  # of a circuit that carries several cars: some is lost as they take turns
_DRIFT_KWH = 0.25  # a promise is not restated for less
_TAPER_SHARE, _MOST_TAPER_H = 0.25, 0.75
# A car that is drawing goes on if it would soon have to start again, as each change costs a write.
_KEEP_SLOTS, _TURN_SLOTS = 2, 10
_TINY = 1e-6


def taper_kwh(stay: PortStay) -> float:
    """Return the energy to allow time for, in case the last part of a declared wish comes at half speed."""
    if stay.basis != "declared":
        return 0.0
    return min(_TAPER_SHARE * stay.wanted_kwh, _MOST_TAPER_H * stay.power_kw)


class _Claim:
    """One car's reservations."""

    def __init__(self, port: Port, stay: PortStay, now: float) -> None:
        self.port, self.stay, self.gain = port, stay, min(1.0, port.full_gain)
        self.most_kw, self.hours = port.top_kw(now), max(0.0, stay.departure - now) / 3600
        self.circuits = port.circuits if port.can_lend(now) else []  # or else it has only its own default
        self.sure_kwh = stay.energy_kwh if port.station.is_ready else _unsteered_kwh(port, stay)
        self.reserved_kwh, self.first_slot = 0.0, math.inf
        self.now_kw = 0.0
        self.slots_kw: np.ndarray | float = 0.0

    @property
    def most_kwh(self) -> float:
        return self.sure_kwh + self.gain * self.reserved_kwh


class Promises:
    """A site's promises, as they stood at one moment. Making this brings each `promised_kwh` up to date."""

    def __init__(self, supply: Supply, now: float) -> None:
        self.supply, self._now = supply, now
        self._room_kw = _usable_kw(supply, now)  # by circuit and slot
        stays = [(port, port.stay) for port in supply.ports if port.stay and _may_charge(port, port.stay)]
        self._hasty = Counter(at for port, stay in stays if _is_hasty(port, stay) for at in port.circuits)
        claims = [_Claim(port, stay, now) for port, stay in stays if stay.is_promised]
        for claim in claims:
            if claim.stay.promised_kwh is None:
                claim.stay.promised_at = now
        claims.sort(key=lambda each: (each.stay.promised_at, each.stay.arrival))
        self._claims = {claim.port: claim for claim in claims if not claim.port.is_idle}

        # What has been promised comes before the rest of any wish, and that before any allowance.
        for claim in self._claims.values():
            self._reserve(claim, claim.stay.promised_kwh or 0.0)
        steered = [claim for claim in self._claims.values() if claim.port.station.is_ready]
        self._cutting: set[int] = set()  # the circuits that keep some wish from being met
        for claim in steered:
            self._reserve(claim, claim.stay.wanted_kwh)
            _restate(claim.stay, claim.most_kwh)
            alone_kwh = claim.sure_kwh + claim.gain * claim.most_kw * claim.hours
            if claim.most_kwh < min(alone_kwh, claim.stay.wanted_kwh) - _DRIFT_KWH:
                rooms_kw = self._room_kw[:, : math.ceil(claim.hours / _SLOT_H)]
                full = (at for at in claim.circuits if rooms_kw[at].min() < claim.port.station.least_kw)
                self._cutting.update(full)
        self.reserved_kw = {claim.port: claim.now_kw for claim in steered}
        for claim in steered:
            if claim.sure_kwh < claim.stay.wanted_kwh:
                self._reserve(claim, claim.stay.wanted_kwh + taper_kwh(claim.stay))
        for claim in claims:
            if claim.port.is_idle and claim.port.station.is_ready:  # it keeps no room from others
                _restate(claim.stay, self._left_kwh(claim))
        self._facts = _facts(supply, now)

    def holds(self, now: float) -> bool:
        """Say whether it is recent, and no car has come, gone or changed since."""
        return 0 <= now - self._now < _LASTS_S and self._facts == _facts(self.supply, now)

    def must_hurry(self, port: Port) -> bool:
        """Say whether a promised car must take all that it can, though by itself it could wait."""
        if not ((claim := self._claims.get(port)) and claim.circuits):
            return False
        if self._cutting.intersection(claim.circuits):
            return True
        alone_slot = (claim.hours - claim.reserved_kwh / claim.most_kw) / _SLOT_H
        is_soon = claim.first_slot < (_TURN_SLOTS if port.allowed_kw(self._now) else 1)
        return is_soon and claim.first_slot < alone_slot - _KEEP_SLOTS

    def most_kwh(self, port: Port, stay: PortStay) -> float:
        """Return what a car is promised by its departure; or with no promise, the most that is left."""
        if not _may_charge(port, stay):
            return stay.energy_kwh
        if not port.station.is_ready:
            return _unsteered_kwh(port, stay)
        if stay.promised_kwh is not None:
            return max(stay.energy_kwh, stay.promised_kwh)
        return self._left_kwh(_Claim(port, stay, self._now))

    def possible_kwh(self, departure: float) -> float:
        """Return the most that could be promised to a car that plugged in now."""
        kinds = {(*port.circuits, port.station.most_kw): port for port in self.supply.ports}
        hours = _shares((departure - self._now) / 3600) * _SLOT_H
        return max(
            float(_rate_kw(self._room_kw[port.circuits, : len(hours)], port, port.station.most_kw) @ hours)
            for port in kinds.values()
        )

    def is_shared(self, port: Port) -> bool:
        """Say whether another car on one of its circuits is on Charge now too."""
        return any(self._hasty[at] > 1 for at in port.circuits)

    def ready_at(self, port: Port, stay: PortStay) -> float | None:
        """Return when a car on Charge now should have its energy, if that can be told."""
        claim = self._claims.get(port) or _Claim(port, stay, self._now)
        left_kwh = (stay.wanted_kwh - stay.energy_kwh) / claim.gain
        if not _is_hasty(port, stay) or left_kwh <= 0 or self._cutting.intersection(claim.circuits):
            return None
        sharers = np.array([self._hasty[at] for at in claim.circuits]).reshape(-1, 1)
        own_kw = np.pad(np.ravel(claim.slots_kw), (0, len(_STARTS_H) - np.size(claim.slots_kw)))
        rate_kw = _rate_kw(self._room_kw[claim.circuits] / sharers + own_kw, port, claim.most_kw)
        slot = int(np.searchsorted(rate_kw.cumsum() * _SLOT_H, left_kwh))
        return self._now + 3600 * _SLOT_H * (slot + 1) if slot < len(_STARTS_H) else None

    def _left_kwh(self, claim: _Claim) -> float:
        hours = _shares(claim.hours) * _SLOT_H
        rate_kw = _rate_kw(self._room_kw[claim.circuits, : len(hours)], claim.port, claim.most_kw)
        return claim.sure_kwh + claim.gain * float(rate_kw @ hours)

    def _reserve(self, claim: _Claim, goal_kwh: float) -> None:
        """Add to a car's reservations, as late as there is room, until they bring it to this energy."""
        needed_kwh = (goal_kwh - claim.sure_kwh) / claim.gain + EARLY_H * claim.most_kw
        if goal_kwh <= claim.sure_kwh or needed_kwh <= claim.reserved_kwh + _TINY:
            return
        if not claim.circuits:
            claim.reserved_kwh = min(needed_kwh, claim.most_kw * claim.hours)
            return
        shares = _shares(claim.hours)
        own = claim.circuits, slice(len(shares))
        rate_kw = _rate_kw(self._room_kw[own] + claim.slots_kw, claim.port, claim.most_kw)
        free_kw = np.maximum(rate_kw * shares - claim.slots_kw, 0)
        later_kw = free_kw.sum() - free_kw.cumsum()
        more_kw = np.minimum(np.maximum((needed_kwh - claim.reserved_kwh) / _SLOT_H - later_kw, 0), free_kw)
        self._room_kw[own] -= more_kw
        claim.slots_kw = slots_kw = claim.slots_kw + more_kw
        claim.reserved_kwh = float(slots_kw.sum() * _SLOT_H)
        if claim.reserved_kwh > _TINY:
            claim.first_slot = first = int((slots_kw > _TINY).argmax())
            if first < (_KEEP_SLOTS if claim.port.allowed_kw(self._now) else 1):
                claim.now_kw = float(rate_kw[first])


def _restate(stay: PortStay, most_kwh: float) -> None:
    has_moved = stay.promised_kwh is None or abs(most_kwh - stay.promised_kwh) > _DRIFT_KWH
    if has_moved or most_kwh >= stay.wanted_kwh:
        stay.promised_kwh = min(most_kwh, stay.wanted_kwh)


def _may_charge(port: Port, stay: PortStay) -> bool:
    return port.is_charging and not (stay.is_refused or port.fault)


def _is_hasty(port: Port, stay: PortStay) -> bool:
    return stay.is_charge_now and port.station.is_ready and not port.is_idle and _may_charge(port, stay)


def _facts(supply: Supply, now: float) -> list[object]:
    """Return what a judgment rests on, but for the time and each car's energy."""
    facts: list[object] = []
    for port in supply.ports:
        facts.append(port.can_hold(now) or (port.station.is_ready, port.default_kw, port.station.is_unsafe))
        if (stay := port.stay) and _may_charge(port, stay) and (stay.is_promised or stay.is_charge_now):
            wish = stay.departure, stay.wanted_kwh, stay.is_promised, stay.promised_kwh
            facts.append((stay.key, *wish, stay.is_charge_now, port.is_idle, round(port.full_gain, 1)))
    return facts


def _usable_kw(supply: Supply, now: float) -> np.ndarray:
    """Return what each circuit has in each slot, after the ports whose power cannot be lent."""
    room_kw = supply.wiring.limits_kw[:, None].repeat(len(_STARTS_H), axis=1)
    fastest_kw = (supply.wiring.is_on * [port.station.most_kw for port in supply.ports]).max(axis=1)
    for port in supply.ports:
        if port.circuits and not port.can_hold(now):
            default_kw = port.station.most_kw if port.station.is_unsafe else port.default_kw
            room_kw[port.circuits] -= default_kw
            if port.limit_kw > default_kw:
                room_kw[port.circuits, : len(_shares((port.limit_until - now) / 3600))] -= (
                    port.limit_kw - default_kw
                )
    return np.maximum(_USABLE_SHARE * room_kw, np.minimum(room_kw, fastest_kw[:, None])).clip(0)


def _shares(hours: float) -> np.ndarray:
    """Return how much of each slot lies within so many hours, up to the last that has any."""
    return np.minimum((hours - _STARTS_H[: max(0, math.ceil(hours / _SLOT_H))]) / _SLOT_H, 1)


def _rate_kw(rooms_kw: np.ndarray, port: Port, most_kw: float) -> np.ndarray:
    """Return what a port can be offered in each slot, given the room on each of its circuits."""
    rate_kw = rooms_kw.min(axis=0, initial=most_kw)
    return rate_kw * (rate_kw >= port.station.least_kw - _TINY)


def _unsteered_kwh(port: Port, stay: PortStay) -> float:
    """Return what a car will have if it stays out of our reach: on its limit, and then on its default."""
    start, lapses = max(stay.arrival, stay.metered_at), (port.limit_until, port.held_until + HOLD_OVERLAP_S)
    times = [start, *sorted(at for at in lapses if start < at < stay.departure), max(start, stay.departure)]
    offered_kwh = sum(port.allowed_kw(at) * (until - at) for at, until in pairwise(times)) / 3600
    return stay.energy_kwh + offered_kwh * min(1.0, port.full_gain)
