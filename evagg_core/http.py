"""One HTTP exchange, ended by a fixed time. A socket's own time-out starts afresh with every byte."""

import socket
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, TypeVar

import requests
import urllib3
from requests.adapters import HTTPAdapter

_CONNECT_S = 15
_Result = TypeVar("_Result")


def exchange(
    method: str, url: str, limit_s: float, read: Callable[[requests.Response], _Result], **request: Any
) -> _Result:
    """Return what `read` takes from the reply, whose body is not yet fetched, or raise TimeoutError.

    The limit runs from looking the host up to the end of `read`, and nothing is sent after it. Redirects are
    not followed: a key would go along to any host, and a POST would arrive as a GET that looks accepted.
    """
    line = _Line()
    result: Future[_Result] = Future()

    def talk() -> None:
        waits: Any = urllib3.Timeout(connect=min(limit_s, _CONNECT_S), read=limit_s)
        try:
            with requests.Session() as session:
                session.mount("http://", line)
                session.mount("https://", line)
                with session.request(
                    method, url, timeout=waits, allow_redirects=False, stream=True, **request
                ) as reply:
                    result.set_result(read(reply))
        except BaseException as error:
            result.set_exception(error)

    # In a thread, because a name look-up cannot be interrupted.
    threading.Thread(target=talk, daemon=True).start()
    try:
        return result.result(limit_s)
    finally:
        line.cut()


class _Line(HTTPAdapter):
    """Connections that another thread can cut, also before they are made."""

    def __init__(self) -> None:
        super().__init__()
        self._lock, self._is_cut = threading.Lock(), False
        self._sockets: list[socket.socket] = []

    def get_connection_with_tls_context(self, *arguments: Any, **options: Any) -> Any:
        connections: Any = super().get_connection_with_tls_context(*arguments, **options)
        hold = self._hold

        class Connection(connections.ConnectionCls):
            def connect(self) -> None:
                super().connect()  # a TLS handshake counts as one wait, so the socket's time-out ends it
                hold(self.sock)

        connections.ConnectionCls = Connection
        return connections

    def cut(self) -> None:
        with self._lock:
            self._is_cut = True
            for each in self._sockets:
                with each, suppress(OSError):
                    each.shutdown(socket.SHUT_RDWR)

    def _hold(self, connected: socket.socket) -> None:
        with self._lock:
            if self._is_cut:
                raise TimeoutError
            # A plain copy, because TLS may not be shut down from another thread.
            self._sockets.append(socket.fromfd(connected.fileno(), socket.AF_INET, socket.SOCK_STREAM))
