"""Settings for where and how evagg runs. None of them changes how a decision is made."""

import base64
from contextlib import suppress
from pathlib import Path
from typing import Self
from urllib.parse import urlsplit

from pydantic import Field, SecretStr, field_validator, model_validator

from evagg_core.settings.base import CONFIG_NAME, Section

_LEAST_KEY_BYTES = 24


def signing_key(secret: SecretStr) -> bytes:
    text = secret.get_secret_value().strip().removeprefix("whsec_").rstrip("=")
    with suppress(ValueError):
        key = base64.b64decode(text + "=" * (-len(text) % 4), validate=True)
        if len(key) >= _LEAST_KEY_BYTES:
            return key
    raise ValueError(
        f"give {_LEAST_KEY_BYTES} or more bytes in base64, as from `echo whsec_$(openssl rand -base64 32)`"
    )


class OperationSettings(Section):
    """Folders, webhooks and processes."""

    store: Path = Path("parquet_store")
    """The folder of Parquet tables."""

    inbox: Path = Path("inbox")
    """The folder where signal telemetry and observed cars arrive. A file is deleted once it is stored."""

    outbox: Path = Path("outbox")
    """The folder where notices and bids are written, as JSON. Each is kept for a week."""

    webhook_url: SecretStr | None = None
    """Where notices and bids are also posted. It is a secret, so prefer its variable to the file."""

    alert_webhook_url: SecretStr | None = None
    """Where problems that need a person are posted. A secret too."""

    heartbeat_url: SecretStr | None = None
    """Requested after each hourly run that had no problem, for a monitor that alerts on silence. A secret."""

    webhook_secret: SecretStr | None = None
    """Signs each post to either webhook, as Standard Webhooks says: `whsec_`, then a random key in base64."""

    lead_minutes: int = Field(10, ge=2, le=30)
    """How long before the gate the hourly flow starts. It waits for PJM half of that time."""

    thin_after_days: int | None = Field(None, ge=100)
    """Thin older meters to five minutes, and the live signal to ten seconds, for good. Unset, all is kept."""

    workers: int | None = Field(None, ge=1)
    """Processes for a backtest. Unset, it uses every core."""

    dask_address: str | None = None
    """A running Dask scheduler for backtests, such as tcp://10.0.0.5:8786. Its workers must see the store."""

    @field_validator("webhook_url", "alert_webhook_url", "heartbeat_url")
    @classmethod
    def _is_a_web_address(cls, url: SecretStr | None) -> SecretStr | None:
        if not url:
            return None
        with suppress(ValueError):  # its message would quote the address
            parts = urlsplit(url.get_secret_value())
            if parts.scheme in ("http", "https") and parts.hostname and parts.port != 0:
                return url
        raise ValueError("write it like https://example.com/hook")

    @field_validator("webhook_secret")
    @classmethod
    def _is_a_key(cls, secret: SecretStr | None) -> SecretStr | None:
        return secret if secret and signing_key(secret) else None

    @model_validator(mode="after")
    def _inbox_is_apart(self) -> Self:
        # Whatever is in the inbox is deleted or moved.
        is_shared = self.inbox.resolve() in (self.store.resolve(), self.outbox.resolve())
        if is_shared or any(self.inbox.glob(CONFIG_NAME)):
            raise ValueError("inbox must be a folder of its own, as evagg empties it")
        return self
