"""Which cars share which limits, and the two ways of sharing power within them: in turn, and evenly.

Cars are on the last axis of each array, so that the simulator can try many budgets at once.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from evagg_core.settings.circuits import Circuit, matcher

Total = Callable[[np.ndarray], np.ndarray]
_TINY_KW = 1e-9


@dataclass(frozen=True, eq=False)
class Wiring:
    """A lot's circuits, which may nest or overlap."""

    limits_kw: np.ndarray  # (..., circuit)
    is_on: np.ndarray  # (circuit, car)

    @classmethod
    def of(cls, circuits: Sequence[Circuit], charger_ids: Sequence[str] | np.ndarray) -> "Wiring":
        """A car whose charger is blank could be on any circuit, so it counts against all of them."""
        is_on = _is_on(tuple(each.chargers for each in circuits), tuple(charger_ids)) if circuits else ()
        limits_kw = np.array([each.limit_kw for each in circuits], dtype=float)
        return cls(limits_kw, np.asarray(is_on, bool).reshape(len(circuits), len(charger_ids)))

    def __len__(self) -> int:
        return len(self.is_on)

    def __getitem__(self, cars: np.ndarray | list[int]) -> "Wiring":
        return Wiring(self.limits_kw, self.is_on[:, cars])

    def loads_kw(self, power_kw: np.ndarray) -> np.ndarray:
        return power_kw @ self._weights

    @cached_property
    def _weights(self) -> np.ndarray:
        return self.is_on.T.astype(float)

    def is_passed_by(self, power_kw: np.ndarray) -> np.ndarray:
        """Say, for each circuit, whether any of these powers would pass its limit."""
        is_over = self.loads_kw(power_kw) > self.limits_kw + _TINY_KW
        return np.asarray(is_over.any(axis=tuple(range(is_over.ndim - 1))))

    def less(self, power_kw: np.ndarray) -> "Wiring":
        """Return the room that these powers leave."""
        if not len(self):
            return self
        return Wiring(np.maximum(self.limits_kw - self.loads_kw(power_kw), 0), self.is_on)

    def in_turn(
        self, asked_kw: np.ndarray, turn: np.ndarray, total_kw: np.ndarray | float = np.inf
    ) -> np.ndarray:
        """Grant what each car asks, the lowest `turn` first, until the total or its circuits are spent."""
        if len(self):
            # A circuit that holds every car is only another total, and one of those is quicker to share.
            is_whole = self.is_on.all(axis=1)
            total_kw = np.minimum(total_kw, self.limits_kw[..., is_whole].min(axis=-1, initial=np.inf))
            if not is_whole.all() and (is_tight := ~is_whole & self.is_passed_by(asked_kw)).any():
                asked_kw = _fill_circuits(self.limits_kw[..., is_tight], self.is_on[is_tight], asked_kw, turn)
        return fill_in_turn(total_kw, asked_kw, turn)

    def evenly(self, asked_kw: np.ndarray) -> np.ndarray:
        """Grant each car the same share of what it asks, and then more to those whose circuits have room."""
        if not (len(self) and self.is_passed_by(asked_kw).any()):
            return asked_kw
        granted_kw, room_kw = np.zeros(asked_kw.shape), self.limits_kw
        for _ in range(len(self) + 1):  # each round fills a circuit
            more_kw = (asked_kw - granted_kw) * ~((room_kw <= _TINY_KW) @ self.is_on)
            if more_kw.max() <= _TINY_KW:
                break
            shares = np.minimum(room_kw / self.loads_kw(more_kw).clip(_TINY_KW), 1)
            granted_kw += more_kw * np.where(self.is_on, shares[..., None], 1).min(axis=-2)
            room_kw = self.less(granted_kw).limits_kw
        return granted_kw

    def carried_mw(self, asked_mw: np.ndarray, total: Total) -> np.ndarray:
        """Return the `total` of powers shaped (car, hour), as far as the circuits can carry it."""
        if not (len(self) and len(asked_mw)):
            return total(asked_mw)
        # Cars on the same circuits are summed first, as a total may count only some of them.
        _, firsts, kinds = np.unique(np.packbits(self.is_on, 0), True, True, axis=1)
        sums_mw = [total(asked_mw * (kinds.reshape(-1, 1) == kind)) for kind in range(len(firsts))]
        return self[firsts].evenly(1000 * np.stack(sums_mw, axis=-1)).sum(axis=-1) / 1000


def fill_in_turn(total_kw: np.ndarray | float, asked_kw: np.ndarray, turn: np.ndarray) -> np.ndarray:
    """Grant what each car asks until the total is spent, the lowest `turn` first."""
    total_kw = np.asarray(total_kw)[..., None]
    if (asked_kw.sum(axis=-1, keepdims=True) <= total_kw).all():
        return asked_kw
    order = _flat_order(turn)
    in_turn_kw, granted_kw = asked_kw.ravel()[order], np.empty(turn.size)
    granted_kw[order] = np.minimum(
        np.maximum(total_kw - in_turn_kw.cumsum(axis=-1) + in_turn_kw, 0), in_turn_kw
    )
    return granted_kw.reshape(turn.shape)


def _fill_circuits(
    limits_kw: np.ndarray, is_on: np.ndarray, asked_kw: np.ndarray, turn: np.ndarray
) -> np.ndarray:
    """Give each car what those before it leave. Where circuits overlap, a round may settle only one car."""
    order, rounds = _flat_order(turn), turn.shape[-1] if is_on.sum(axis=0).max() > 1 else 1
    is_on = np.moveaxis(is_on[:, order % turn.shape[-1]], 0, -2)
    given_kw = in_turn_kw = asked_kw.ravel()[order]
    for _ in range(rounds):
        before_kw, own_kw = given_kw, is_on * given_kw[..., None, :]
        room_kw = np.where(is_on, limits_kw[..., None] - own_kw.cumsum(axis=-1) + own_kw, np.inf).min(axis=-2)
        given_kw = np.minimum(np.maximum(room_kw, 0), in_turn_kw)
        if np.abs(given_kw - before_kw).max() <= _TINY_KW:
            break
    granted_kw = np.empty(turn.size)
    granted_kw[order] = given_kw
    return granted_kw.reshape(turn.shape)


def _flat_order(turn: np.ndarray) -> np.ndarray:
    """Return each row's order as places in the flat array, which are much faster than `take_along_axis`."""
    starts = np.arange(0, turn.size, turn.shape[-1]).reshape(*turn.shape[:-1], 1)
    return np.argsort(turn, kind="stable") + starts


@lru_cache(maxsize=64)
def _is_on(patterns: tuple[tuple[str, ...], ...], charger_ids: tuple[str, ...]) -> np.ndarray:
    matchers = [matcher(("", *each)).match for each in patterns]
    return np.array([[bool(matches(name)) for name in charger_ids] for matches in matchers], dtype=bool)
