"""Post JSON to a webhook. Its address is a secret, so no error or log may quote it."""

import json
from collections.abc import Mapping
from typing import Any

import requests
import urllib3
from pydantic import SecretStr

from evagg_core.errors import EvaggError

LONGEST_WAIT_S = 10.0


class WebhookError(EvaggError):
    def __init__(self, reason: str, is_passing: bool) -> None:
        super().__init__(reason, is_passing)
        self.is_passing = is_passing  # asking again may help

    def __str__(self) -> str:
        return str(self.args[0])


def to_json(body: Mapping[str, Any]) -> str:
    return json.dumps(body, allow_nan=False) + "\n"


def post(url: SecretStr, body: Mapping[str, Any], wait_s: float = LONGEST_WAIT_S) -> None:
    """Return once the webhook has accepted `body`, whose `id` is its idempotency key."""
    try:
        with requests.post(
            url.get_secret_value(),
            data=to_json(body).encode(),
            headers={"Content-Type": "application/json", "Idempotency-Key": body["id"]},
            timeout=urllib3.Timeout(total=min(wait_s, LONGEST_WAIT_S)),  # type: ignore[arg-type]
            allow_redirects=False,  # a redirected POST arrives as a GET with no body, and looks accepted
            stream=True,  # only the status matters, so a slow body cannot hold up the run
        ) as reply:
            status = reply.status_code
    except (requests.RequestException, urllib3.exceptions.HTTPError, ValueError) as error:
        raise WebhookError(f"gave no answer ({type(error).__name__})", is_passing=True) from None
    if not 200 <= status < 300:
        raise WebhookError(f"answered {status}", is_passing=status in (408, 429) or status >= 500)
