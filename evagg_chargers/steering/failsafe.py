"""Keep a site under its import limit even if the gateway dies at this moment.

Each port has a lasting default, and these add up to no more than the limit. Every other profile expires, at a
time common to the site. A car goes above its default only on power that other ports cannot take until then:
those ports are put on hold, which makes their default 0 for that long. A port that cannot be held keeps to
its default, and one that keeps to nothing counts at its full rating.
"""

import math
from collections.abc import Mapping, Sequence

from evagg_chargers.lot.port import Port
from evagg_chargers.lot.station import Station

LEASE_S = 600
RENEW_S = 120  # before leases end


def lease_end(now: float) -> float:
    return ((now + RENEW_S) // LEASE_S + 1) * LEASE_S


def set_safe_defaults(stations: Sequence[Station], limit_kw: float | None) -> None:
    """Give each listed port the same power, or its rating if less. If that is under 6 A, some get none."""
    left_kw, ports = math.inf if limit_kw is None else limit_kw, sum(each.charger.ports for each in stations)
    spare_kw = left_kw - sum(each.least_kw * each.charger.ports for each in stations)
    # The others make room for chargers that cannot be made safe, but only down to 6 A.
    unsafe = [port for each in stations if each.is_unsafe for port in each.ports.values()]
    cap_kw = (left_kw - sum(port.station.most_kw for port in unsafe)) / max(1, ports - len(unsafe))
    for station in sorted(stations, key=lambda each: each.most_kw):
        listed, least_kw = station.charger.ports, station.least_kw
        if spare_kw >= 0:
            share_kw = least_kw + spare_kw / ports
            spare_kw -= listed * (min(share_kw, station.most_kw) - least_kw)
        else:
            share_kw = least_kw if left_kw >= listed * least_kw - 1e-9 else 0.0
            left_kw -= listed * share_kw
        ports -= listed
        if unsafe:
            share_kw = min(share_kw, max(least_kw, cap_kw))
        # Ports beyond those listed come out of the charger's own share.
        safe_kw = min(station.most_kw, share_kw * listed / len(station.ports))
        station.safe_kw = safe_kw if safe_kw >= least_kw - 1e-9 else 0.0


def excess_kw(stations: Sequence[Station], limit_kw: float) -> float:
    """Return how far chargers that cannot be made safe could take a lot past its limit."""
    worst_kw = sum((each.most_kw if each.is_unsafe else each.safe_kw) * len(each.ports) for each in stations)
    return round(max(0.0, worst_kw - limit_kw), 6)


def can_hold(port: Port, now: float) -> bool:
    station = port.station
    return station.is_ready and station.default_kw is not None and port.can_lend(now)


class Room:
    """What is left of the limit at worst: until leases next end, and from then until new ones would."""

    def __init__(self, ports: Sequence[Port], limit_kw: float, now: float) -> None:
        self._ports, self._limit_kw, self._now, self.until = ports, limit_kw, now, lease_end(now)
        turn = self.until - LEASE_S
        self._spans = [(now, turn), (turn, self.until)] if now < turn else [(now, self.until)]
        self._claims_kw = {id(port): [self._claim_kw(port, *span) for span in self._spans] for port in ports}
        self._free_kw = [
            limit_kw - sum(claims[span] for claims in self._claims_kw.values())
            for span in range(len(self._spans))
        ]

    def claim_kw(self, port: Port) -> float:
        return max(self._claims_kw[id(port)])

    def most_kw(self, port: Port) -> float:
        """Return the highest limit that the port could be given. With no room, it keeps what it has."""
        has_kw = max(port.allowed_kw(self._now), _default_kw(port))
        spans = zip(self._claims_kw[id(port)], self._free_kw, strict=True)
        return min(max(claim_kw + free_kw, min(claim_kw, has_kw)) for claim_kw, free_kw in spans)

    def take(self, port: Port, limit_kw: float) -> None:
        claims_kw = self._claims_kw[id(port)]
        for span, claim_kw in enumerate(claims_kw):
            claims_kw[span] = max(claim_kw, limit_kw)
            self._free_kw[span] -= claims_kw[span] - claim_kw

    def lenders(self, wishes_kw: Mapping[int, float]) -> list[Port]:
        """Return the fewest ports to put on hold, so that each can have its wish. Keys are `id(port)`."""
        lacking_kw, spare = -self._limit_kw, []
        for port in self._ports:
            wish_kw = wishes_kw.get(id(port), 0.0)
            if not can_hold(port, self._now):
                lacking_kw += max(wish_kw, self._claims_kw[id(port)][-1])
                continue
            is_held = (port.maybe_held_until if port.is_writing else port.held_until) >= self.until
            unused_kw = 0.0 if is_held else max(0.0, _default_kw(port) - wish_kw)
            if not port.is_charging and self._now < port.limit_until:  # a limit has outlived its car
                unused_kw = max(unused_kw, port.limit_kw)
            lacking_kw += wish_kw + unused_kw
            if unused_kw > 1e-6 and not port.is_writing:
                spare.append((unused_kw, port))
        chosen = []
        for unused_kw, port in sorted(spare, key=lambda each: (each[1].is_charging, -each[0])):
            if lacking_kw > 1e-6:
                chosen.append(port)
                lacking_kw -= unused_kw
        return chosen

    def _claim_kw(self, port: Port, start: float, end: float) -> float:
        if port.station.is_unsafe:
            return max(port.station.most_kw, port.power_kw)
        # A car takes a while to come down from a limit that has ended.
        ended_by = start - port.station.settle_s if start == self._now else start
        claim_kw = max((kw for kw, until in port.grants if until > ended_by), default=0.0)
        if port.strikes or not port.is_charging:
            claim_kw = max(claim_kw, port.power_kw)
        return claim_kw if port.held_until >= end else max(claim_kw, _default_kw(port))


def _default_kw(port: Port) -> float:
    return max(port.station.fallback_kw, port.station.safe_kw)
