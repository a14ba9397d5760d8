"""One request rate for every process on a store."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from datetime import datetime

from evagg_core.clock import Clock
from evagg_core.disk import write_atomically
from evagg_core.errors import EvaggError, StoreError
from evagg_core.store import Store

_FILE_NAME = ".pjm-requests.json"
_MARGIN = 61 / 60  # PJM counts a request when it arrives, a little after we do
_FURTHEST_S = 3600  # a turn further off than this was booked before the clock was set back


class DeadlineError(EvaggError):
    """There is no time left to ask PJM."""

    def __init__(self) -> None:
        super().__init__("Gave up on PJM to meet the deadline. The next refresh fetches the rest.")


@dataclass
class _Bookings:
    turns_s: list[float] = field(default_factory=list)
    paused_until_s: float = 0.0
    count: int = 0


class Pace:
    """A limit on the rate of requests. Turns go in order of asking, so no backfill starves a refresh."""

    def __init__(self, store: Store, per_minute: float, clock: Clock, deadline: datetime | None) -> None:
        self._store, self._clock = store, clock
        self._deadline_s = deadline.timestamp() if deadline else float("inf")
        self._burst = max(1, int(per_minute))
        self._window_s = 60 * _MARGIN * self._burst / per_minute

    @property
    def remaining_s(self) -> float:
        return self._deadline_s - self._clock.now().timestamp()

    def sleep(self, seconds: float) -> None:
        if seconds >= self.remaining_s:
            raise DeadlineError
        self._clock.sleep(seconds)

    def take_turn(self) -> int:
        """Wait until a request may go, and return how many have gone from this store."""
        while True:
            with self._bookings() as (bookings, now_s):
                turn_s = max(now_s, bookings.paused_until_s, *bookings.turns_s[-1:])
                if len(bookings.turns_s) >= self._burst:
                    turn_s = max(turn_s, bookings.turns_s[-self._burst] + self._window_s)
                if turn_s >= self._deadline_s:
                    raise DeadlineError
                bookings.turns_s.append(turn_s)
                bookings.count += 1
                count = bookings.count
            if turn_s <= now_s:
                return count
            self._clock.sleep(turn_s - now_s)
            with self._bookings() as (bookings, _):
                if bookings.paused_until_s <= turn_s:
                    return count

    def pause(self, seconds: float) -> None:
        """Hold back every process, because PJM's limit is on the key."""
        with self._bookings() as (bookings, now_s):
            bookings.paused_until_s = max(bookings.paused_until_s, now_s + min(seconds, _FURTHEST_S))

    @contextmanager
    def _bookings(self) -> Iterator[tuple[_Bookings, float]]:
        path = self._store.root / _FILE_NAME
        with self._store.lock("pjm requests"):
            now_s = self._clock.now().timestamp()
            try:
                bookings = _Bookings(**json.loads(path.read_text()))
            except (OSError, ValueError, TypeError):
                bookings = _Bookings()
            furthest_s = now_s + _FURTHEST_S + self._window_s
            bookings.turns_s = [
                turn for turn in bookings.turns_s if now_s - self._window_s < turn < furthest_s
            ]
            if bookings.paused_until_s > furthest_s:
                bookings.paused_until_s = 0.0
            yield bookings, now_s
            try:
                write_atomically(path, json.dumps(asdict(bookings)))
            except OSError as error:
                raise StoreError(f"Cannot write {path}: {error.strerror}. Free some space.") from error
