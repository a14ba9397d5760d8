"""Post JSON to a webhook, as Standard Webhooks advises. Its address is a secret, so nothing may quote it."""

import io
import json
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import UTC, datetime
from math import inf
from pathlib import Path
from typing import Any

from pydantic import SecretStr
from standardwebhooks import Webhook

from evagg_core.disk import write_atomically
from evagg_core.errors import EvaggError
from evagg_core.http import exchange, retry_after_s
from evagg_core.settings.operations import signing_key
from evagg_core.text import digest

LONGEST_WAIT_S = 15.0
_LONGEST_RETRY_AFTER_S = 3600


class WebhookError(EvaggError):
    """A webhook did not accept a post. Asking again may help after `wait_s`, if that is finite."""

    def __init__(self, reason: str, wait_s: float = 0, is_gone: bool = False) -> None:
        super().__init__(reason)
        self.wait_s, self.is_gone = wait_s, is_gone


class Receiver:
    """A webhook. When it asks for a wait or for an end, a note in `folder` holds back every process."""

    def __init__(
        self, url: SecretStr, secret: SecretStr | None, folder: Path, now: Callable[[], datetime]
    ) -> None:
        self._url, self._secret, self._now = url, secret, now
        self._note = folder / f".webhook-{digest(url.get_secret_value())}"
        self._gone = f"answered 410 Gone, so it gets nothing more until {self._note} is deleted"

    def post(self, body: Mapping[str, Any], limit_s: float = LONGEST_WAIT_S) -> None:
        """Return once it has accepted `body`, whose `id` is its idempotency key."""
        with suppress(OSError, ValueError):
            if (wait_s := float(self._note.read_text()) - self._now().timestamp()) > 0:
                raise WebhookError(self._gone if wait_s == inf else "has asked for a wait", wait_s)
        content = to_json(body).encode()
        headers = {"Content-Type": "application/json", "Idempotency-Key": body["id"]}
        if self._secret:
            sent_at = datetime.now(UTC)  # of this try, as receivers refuse old ones
            headers["webhook-id"], headers["webhook-timestamp"] = body["id"], str(int(sent_at.timestamp()))
            headers["webhook-signature"] = Webhook(signing_key(self._secret)).sign(
                body["id"], sent_at, content
            )
        try:
            request("POST", self._url, limit_s, data=_Expiring(content, limit_s), headers=headers)
        except WebhookError as error:
            if error.is_gone or 0 < error.wait_s < inf:
                with suppress(OSError):
                    write_atomically(self._note, str(self._now().timestamp() + error.wait_s))
            raise WebhookError(self._gone, inf) if error.is_gone else error from None


def to_json(body: Mapping[str, Any]) -> str:
    return json.dumps(body, allow_nan=False) + "\n"


def request(method: str, url: SecretStr, limit_s: float = LONGEST_WAIT_S, **sent: Any) -> None:
    """Return once `url` has answered with a 2xx. The reply's body does not matter, and is not waited for."""
    try:
        reply = exchange(method, url.get_secret_value(), min(limit_s, LONGEST_WAIT_S), lambda r: r, **sent)
    except (OSError, ValueError) as error:
        raise WebhookError(f"gave no answer ({type(error).__name__})") from None
    status = reply.status_code
    if status in (408, 429) or status >= 500:
        wait_s = retry_after_s(reply, datetime.now(UTC)) or 0
        raise WebhookError(f"answered {status}", min(wait_s, _LONGEST_RETRY_AFTER_S))
    if not 200 <= status < 300:
        raise WebhookError(f"answered {status}", inf, is_gone=status == 410)


class _Expiring(io.BytesIO):
    """A body that is not sent once its time is up, as it may be after a slow name look-up."""

    def __init__(self, content: bytes, limit_s: float) -> None:
        super().__init__(content)
        self._ends_at_s = time.monotonic() + limit_s

    def read(self, size: int | None = -1) -> bytes:
        if self.tell() == 0 and time.monotonic() > self._ends_at_s:
            raise TimeoutError
        return super().read(size)
