"""A site's ports, and the circuits that they could overload."""

from collections.abc import Callable, Sequence
from itertools import compress

import numpy as np

from evagg_chargers.lot.port import Port
from evagg_chargers.lot.station import Station
from evagg_core.stays.wiring import Wiring


class Supply:
    """Its `wiring` has a place for each port. A circuit that can carry all of its ports is left out."""

    def __init__(self, stations: Sequence[Station]) -> None:
        self.stations, self.site = stations, stations[0].site
        self.ports = [port for station in stations for port in station.ports.values()]
        circuits = self.site.all_circuits()
        wiring = Wiring.of(circuits, [port.station.charger.id for port in self.ports])
        is_tight = wiring.is_passed_by(np.array([port.station.most_kw for port in self.ports]))
        self.circuits = list(compress(circuits, is_tight))
        self.wiring = Wiring(wiring.limits_kw[is_tight], wiring.is_on[is_tight])
        for place, port in enumerate(self.ports):
            port.place, port.circuits = place, np.flatnonzero(self.wiring.is_on[:, place]).tolist()

    def loads_kw(self, power_kw: Callable[[Port], float]) -> np.ndarray:
        """Return each circuit's sum of a power that each port has."""
        if not self.circuits:
            return np.zeros(0)
        return self.wiring.loads_kw(np.array([power_kw(port) for port in self.ports], dtype=float))
