"""Post JSON to a webhook. Its address is a secret, so no error or log may quote it."""

import base64
import hmac
import json
import time
from collections.abc import Mapping
from typing import Any

import urllib3
from pydantic import SecretStr

from evagg_core.errors import EvaggError
from evagg_core.http import exchange
from evagg_core.settings.operations import signing_key

LONGEST_WAIT_S = 10.0


class WebhookError(EvaggError):
    """A webhook did not accept a post."""

    def __init__(self, reason: str, is_passing: bool) -> None:
        super().__init__(reason, is_passing)
        self.is_passing = is_passing  # asking again may help

    def __str__(self) -> str:
        return str(self.args[0])


def to_json(body: Mapping[str, Any]) -> str:
    return json.dumps(body, allow_nan=False) + "\n"


def post(
    url: SecretStr, secret: SecretStr | None, body: Mapping[str, Any], wait_s: float = LONGEST_WAIT_S
) -> None:
    """Return once the webhook has accepted `body`, whose `id` is its idempotency key."""
    content = to_json(body).encode()
    headers = {"Content-Type": "application/json", "Idempotency-Key": body["id"]}
    headers |= _signature(secret, body["id"], content) if secret else {}
    request("POST", url, wait_s, data=content, headers=headers)


def request(method: str, url: SecretStr, wait_s: float = LONGEST_WAIT_S, **sent: Any) -> None:
    """Return once `url` has answered with a 2xx."""
    try:
        status = exchange(
            method,
            url.get_secret_value(),
            min(wait_s, LONGEST_WAIT_S),
            lambda reply: reply.status_code,  # the body does not matter, so a slow one is no failure
            **sent,
        )
    except (OSError, urllib3.exceptions.HTTPError, ValueError) as error:
        raise WebhookError(f"gave no answer ({type(error).__name__})", is_passing=True) from None
    if not 200 <= status < 300:
        raise WebhookError(f"answered {status}", is_passing=status in (408, 429) or status >= 500)


def _signature(secret: SecretStr, message_id: str, content: bytes) -> dict[str, str]:
    """Return the headers of Standard Webhooks. Each try has its own time, as receivers refuse old ones."""
    sent_s = int(time.time())
    digest = hmac.digest(signing_key(secret), f"{message_id}.{sent_s}.".encode() + content, "sha256")
    return {
        "webhook-id": message_id,
        "webhook-timestamp": str(sent_s),
        "webhook-signature": f"v1,{base64.b64encode(digest).decode()}",
    }
