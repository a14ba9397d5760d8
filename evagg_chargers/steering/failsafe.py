"""Keep every circuit under its limit even if the gateway dies at this moment.

Each port has a lasting default, and those on a circuit add up to no more than its limit. Every other profile
expires, at a time common to the site. A car goes above its default only on power that other ports cannot take
until then: those ports are put on hold, which makes their default 0 for that long. A port that cannot be held
keeps to its default, and one that keeps to nothing counts at its full rating.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from evagg_chargers.lot.port import Port
from evagg_chargers.lot.station import Station
from evagg_chargers.steering.supply import Supply

LEASE_S = 600
RENEW_S = 120  # before leases end


def lease_end(now: float) -> float:
    return ((now + RENEW_S) // LEASE_S + 1) * LEASE_S


def set_safe_defaults(supply: Supply) -> None:
    """Give each station a default that fits all of its circuits. The most crowded one is shared first."""
    members: list[list[Station]] = [[] for _ in supply.circuits]
    for station in supply.stations:
        station.safe_kw = station.most_kw
        for at in station.ports[1].circuits:
            members[at].append(station)
    for at in np.argsort(supply.wiring.limits_kw / supply.wiring.is_on.sum(axis=1), kind="stable"):
        _share_defaults([each for each in members[at] if each.safe_kw], supply.circuits[at].limit_kw)


def _share_defaults(stations: Sequence[Station], left_kw: float) -> None:
    """Give each listed port the same power, or what it has if less. If that is under 6 A, some get none."""
    ports = sum(each.charger.ports for each in stations)
    spare_kw = left_kw - sum(each.least_kw * each.charger.ports for each in stations)
    # The others make room for chargers that cannot be made safe, but only down to 6 A.
    unsafe = [port for each in stations if each.is_unsafe for port in each.ports.values()]
    cap_kw = (left_kw - sum(port.station.most_kw for port in unsafe)) / max(1, ports - len(unsafe))
    for station in sorted(stations, key=lambda each: each.safe_kw):
        listed, least_kw = station.charger.ports, station.least_kw
        spread = len(station.ports) / listed  # ports beyond those listed come out of the charger's own share
        if spare_kw >= 0:
            share_kw = min(least_kw + spare_kw / ports, station.safe_kw * spread)
            spare_kw = max(0.0, spare_kw - listed * (share_kw - least_kw))
        else:
            share_kw = least_kw if left_kw >= listed * least_kw - 1e-9 else 0.0
            left_kw -= listed * share_kw
        ports -= listed
        if unsafe:
            share_kw = min(share_kw, max(least_kw, cap_kw))
        station.safe_kw = station.offerable_kw(share_kw / spread)


def excess_kw(supply: Supply) -> np.ndarray:
    """Return how far chargers that cannot be made safe could take each circuit past its limit."""
    worst_kw = supply.loads_kw(lambda p: p.station.most_kw if p.station.is_unsafe else p.station.safe_kw)
    return (worst_kw - supply.wiring.limits_kw).clip(0).round(6)


class Room:
    """What is left of each limit at worst: until leases next end, and from then until new ones would."""

    def __init__(self, supply: Supply, now: float) -> None:
        self._supply, self._now, self.until = supply, now, lease_end(now)
        self.limits_kw = supply.wiring.limits_kw
        if (over_kw := excess_kw(supply)).any():
            # No car is denied its default for the sake of an unsafe port that is seen to be empty.
            self.limits_kw = self.limits_kw + np.minimum(over_kw, supply.loads_kw(_unsafe_but_empty_kw))
        turn = self.until - LEASE_S
        spans = [(now, turn), (turn, self.until)] if now < turn else [(now, self.until)]
        self._claims_kw = np.array([[self._claim_kw(port, *span) for port in supply.ports] for span in spans])
        self._free_kw = self.limits_kw - supply.wiring.loads_kw(self._claims_kw)  # by span and circuit
        self.claims_kw: list[float] = self._claims_kw.max(axis=0).tolist()  # by port, before any is taken

    def most_kw(self, port: Port) -> float:
        """Return the highest limit that the port could be given. With no room, it keeps what it has."""
        has_kw, claims_kw = max(port.allowed_kw(self._now), port.default_kw), self._claims_kw[:, port.place]
        free_kw = self._free_kw[:, port.circuits].min(axis=1, initial=np.inf)
        return float(np.maximum(claims_kw + free_kw, np.minimum(claims_kw, has_kw)).min())

    def take(self, port: Port, limit_kw: float) -> None:
        more_kw = np.maximum(limit_kw - self._claims_kw[:, port.place], 0)
        self._claims_kw[:, port.place] += more_kw
        self._free_kw[:, port.circuits] -= more_kw[:, None]

    def lenders(self, wishes_kw: Mapping[Port, float]) -> list[Port]:
        """Return the fewest ports to put on hold, so that each can have its wish."""
        needs_kw, spare = [], []
        for port, claim_kw in zip(self._supply.ports, self._claims_kw[-1].tolist(), strict=True):
            wish_kw = wishes_kw[port]
            if not port.can_hold(self._now):
                needs_kw.append(max(wish_kw, claim_kw))
                continue
            is_held = (port.maybe_held_until if port.is_writing else port.held_until) >= self.until
            unused_kw = 0.0 if is_held else max(0.0, port.default_kw - wish_kw)
            if not port.is_charging and self._now < port.limit_until:  # a limit has outlived its car
                unused_kw = max(unused_kw, port.limit_kw)
            needs_kw.append(wish_kw + unused_kw)
            if unused_kw > 1e-6 and not port.is_writing:
                spare.append((unused_kw, port))
        chosen, lacking_kw = [], (self._supply.wiring.loads_kw(np.array(needs_kw)) - self.limits_kw).tolist()
        for unused_kw, port in sorted(spare, key=lambda each: (each[1].is_charging, -each[0])):
            if any(lacking_kw[at] > 1e-6 for at in port.circuits):
                chosen.append(port)
                for at in port.circuits:
                    lacking_kw[at] -= unused_kw
        return chosen

    def _claim_kw(self, port: Port, start: float, end: float) -> float:
        if not port.circuits:
            return 0.0
        if port.station.is_unsafe:
            return max(port.station.most_kw, port.power_kw)
        # A car takes a while to come down from a limit that has ended.
        ended_by = start - port.station.settle_s if start == self._now else start
        claim_kw = max((kw for kw, until in port.grants if until > ended_by), default=0.0)
        if port.strikes or not port.is_charging:
            claim_kw = max(claim_kw, port.power_kw)
        return claim_kw if port.held_until >= end else max(claim_kw, port.default_kw)


def _unsafe_but_empty_kw(port: Port) -> float:
    station = port.station
    return station.most_kw if station.is_unsafe and station.link and not port.is_charging else 0.0
