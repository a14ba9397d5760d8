"""One charger's WebSocket: its calls to us, and ours to it."""

import asyncio
import sqlite3
import uuid
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from typing import Any

from ocpp.exceptions import OCPPError
from ocpp.messages import Call, CallError, CallResult, unpack
from websockets.asyncio.server import ServerConnection
from websockets.exceptions import ConnectionClosed

from evagg_chargers.ocpp.readings import part

MOST_MESSAGE_BYTES = 256 * 1024
MESSAGES_PER_S, BURST_MESSAGES = 20, 200
_BYTES_PER_MESSAGE = 4096  # a longer one counts as several
_ANSWER_WAIT_S = 30
_BOOT_WAIT_S = 10  # a charger that only reconnects sends no BootNotification
_QUIET_S = 1  # some reboot if they are called before they have finished booting

Answer = Callable[[str, dict[str, Any]], Awaitable[dict[str, Any] | None]]


class Socket(ServerConnection):
    """A connection that tells of all that it hears, as OCPP lets pings stand in for heartbeats."""

    on_data: Callable[[], None] | None = None

    def data_received(self, data: bytes) -> None:
        if self.on_data:
            self.on_data()
        super().data_received(data)


class Link:
    """An open connection to one charger."""

    def __init__(self, socket: Socket, now: Callable[[], float], versions: Sequence[str]) -> None:
        """`versions` are those that it could speak, with the one that it does first."""
        self._socket, self._now = socket, now
        self.is_v16, self.has_v16_to_try = versions[0] == "1.6", "1.6" in versions[1:]
        self.heard_at = self._read_at = now()
        socket.on_data = lambda: setattr(self, "heard_at", now())
        self.is_greeted = False
        self._ready_at = now() + _BOOT_WAIT_S
        self._allowance = float(BURST_MESSAGES)
        self._turn = asyncio.Lock()  # OCPP allows one call at a time
        self._awaited: dict[str, asyncio.Future[dict[str, Any] | None]] = {}

    @property
    def is_ready(self) -> bool:
        return self._now() >= self._ready_at

    def drop(self) -> None:
        """Cut the line with no closing handshake, after which some chargers would never call again."""
        self._socket.transport.abort()

    async def listen(self, answer: Answer) -> None:
        try:
            with suppress(ConnectionClosed):
                async for text in self._socket:
                    await self._pace(len(text))
                    await self._take(text, answer)
        except sqlite3.Error:
            self.drop()  # with the message unanswered, so that it is sent again
            raise
        finally:
            for future in self._awaited.values():
                if not future.done():
                    future.set_result(None)

    async def call(self, action: str, payload: dict[str, Any]) -> dict[str, Any] | None:
        """Return the answer: empty for an error, and None if none came."""
        async with self._turn:
            message_id = str(uuid.uuid4())
            future = self._awaited[message_id] = asyncio.get_running_loop().create_future()
            try:
                async with asyncio.timeout(_ANSWER_WAIT_S):
                    await self._socket.send(Call(message_id, action, payload).to_json())
                    return await future
            except (ConnectionClosed, TimeoutError):
                return None
            finally:
                del self._awaited[message_id]

    async def _pace(self, size_bytes: int) -> None:
        """Read a flood slowly. Dropping it would lose the backlog of a charger that has been offline."""
        now, cost = self._now(), 1 + size_bytes // _BYTES_PER_MESSAGE
        earned = max(0.0, now - self._read_at) * MESSAGES_PER_S
        self._allowance, self._read_at = min(BURST_MESSAGES, self._allowance + earned) - cost, now
        if self._allowance < 0:
            await asyncio.sleep(min(cost, -self._allowance) / MESSAGES_PER_S)

    async def _take(self, text: str | bytes, answer: Answer) -> None:
        try:
            message = unpack(text)
        except (OCPPError, ValueError, RecursionError):
            return  # there is no id to answer
        if not isinstance(message, Call):
            if (future := self._awaited.get(str(message.unique_id))) and not future.done():
                future.set_result(part(message.payload) if isinstance(message, CallResult) else {})
            return
        if message.action == "BootNotification":
            self._ready_at = float("inf")
        reply = await answer(str(message.action), part(message.payload))
        if reply is None:
            sent = CallError(
                message.unique_id, "NotImplemented", "The gateway does not take this action.", {}
            )
        else:
            sent = CallResult(message.unique_id, reply)
        await self._socket.send(sent.to_json())
        self._ready_at = min(self._ready_at, self._now() + _QUIET_S)
