"""One HTTP exchange, ended by a fixed time. A socket's own time-out starts afresh with every byte."""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import suppress
from datetime import datetime
from email.utils import parsedate_to_datetime
from typing import Any, TypeVar

import requests

_CONNECT_S = 15
_Result = TypeVar("_Result")


def exchange(
    method: str, url: str, limit_s: float, read: Callable[[requests.Response], _Result], **request: Any
) -> _Result:
    """Return what `read` takes from the reply, whose body is not yet fetched, or raise TimeoutError.

    Redirects are not followed: a key would go along to any host, and a POST would arrive as a GET.
    """
    result: Future[_Result] = Future()
    request |= {"timeout": (min(limit_s, _CONNECT_S), limit_s), "allow_redirects": False, "stream": True}

    def talk() -> None:
        try:
            with requests.request(method, url, **request) as reply:
                result.set_result(read(reply))
        except Exception as error:
            result.set_exception(error)

    # A slow name look-up or a trickling reply cannot be interrupted, so it is left behind in its thread.
    threading.Thread(target=talk, daemon=True).start()
    return result.result(limit_s)


def retry_after_s(reply: requests.Response, now: datetime) -> float | None:
    """Return how long the reply's `Retry-After` asks us to wait, if it has one."""
    text = reply.headers.get("Retry-After", "").strip()
    if text.isdecimal():
        return float(text)
    with suppress(ValueError, TypeError):
        return max(0.0, (parsedate_to_datetime(text) - now).total_seconds())
    return None
