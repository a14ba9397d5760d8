"""The list of chargers that may connect: a line of JSON for each, with the hash of its key."""

import hashlib
import hmac
import re
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Literal

from filelock import FileLock
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from evagg_core.disk import write_atomically
from evagg_core.errors import InputError
from evagg_core.settings.chargers import ROSTER_NAME

LEAST_AMPS = 6.0  # a J1772 pilot cannot offer less
MOST_PORTS = 8
_ID = re.compile(r"(?!\.+$)[A-Za-z0-9*_=+|@.-]{1,48}")  # OCPP's own set, less the colon of HTTP Basic
_KEY_BYTES = 20  # the most that 1.6 takes; as hex, the most that 2.0.1 does


class Charger(BaseModel):
    """One line of the list: a charger's site, its rating and the hash of its key."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    id: str
    site: str
    amps: float = Field(32, ge=LEAST_AMPS, le=1000)
    volts: float = Field(240, ge=100, le=1000)
    phases: int = Field(1, ge=1, le=3)
    ports: int = Field(1, ge=1, le=MOST_PORTS)
    ocpp: Literal["1.6", "2.0.1"] | None = None  # the one version that it may speak
    key_sha256: str = Field(pattern="^[0-9a-f]{64}$")

    @property
    def kw_per_amp(self) -> float:
        return self.volts * self.phases / 1000

    def has_key(self, password: bytes) -> bool:
        """Some 1.6 chargers send the bytes that the hex stands for."""
        forms = (password, password.hex().encode())
        return any(hmac.compare_digest(_hashed(form), self.key_sha256) for form in forms)


def read_roster(folder: Path) -> dict[str, Charger]:
    path = folder / ROSTER_NAME
    try:
        lines = path.read_text(encoding="utf-8-sig", errors="replace").split("\n")
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the setting `chargers`.") from None
    chargers = {}
    for number, line in enumerate(lines, 1):
        if line.strip():
            try:
                charger = Charger.model_validate_json(line)
            except ValidationError as error:
                raise InputError(f"{path}, line {number}: {_fault(error)}. Mend or remove it.") from None
            chargers[charger.id] = charger
    return chargers


def add_charger(folder: Path, charger_id: str, site: str, *, replace: bool = False, **rating: object) -> str:
    """List a charger and return its key. The key is random, so a fast hash guards it well enough."""
    if not _ID.fullmatch(charger_id):
        raise InputError(
            f"{charger_id!r} cannot be a charger's id. Use up to 48 letters, digits and any of *_=+|@.-"
        )
    key = secrets.token_hex(_KEY_BYTES)
    with _editing(folder) as chargers:
        if charger_id in chargers and not replace:
            raise InputError(f"{charger_id} is already listed. Add --replace to give it a new key.")
        kept = chargers[charger_id].model_dump() if charger_id in chargers else {}
        given = {"id": charger_id, "site": site, "key_sha256": _hashed(key.encode())}
        try:
            chargers[charger_id] = Charger.model_validate(kept | rating | given)
        except ValidationError as error:
            raise InputError(f"--{_fault(error)}. Give the figure on the charger's nameplate.") from None
    return key


def remove_charger(folder: Path, charger_id: str) -> None:
    with _editing(folder) as chargers:
        if chargers.pop(charger_id, None) is None:
            raise InputError(f"{charger_id!r} is not listed. `evagg chargers list` shows those that are.")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other commands from changing the chargers or the links."""
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with FileLock(folder / "list.lock"):
            yield
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Check the setting `chargers`."
        ) from None


@contextmanager
def _editing(folder: Path) -> Iterator[dict[str, Charger]]:
    """Give the list, and then write it back."""
    with locked(folder):
        chargers = read_roster(folder)
        yield chargers
        lines = (charger.model_dump_json(exclude_none=True) + "\n" for charger in chargers.values())
        write_atomically(folder / ROSTER_NAME, "".join(lines))


def _hashed(key: bytes) -> str:
    return hashlib.sha256(key).hexdigest()


def _fault(error: ValidationError) -> str:
    first = error.errors()[0]
    return ": ".join([*map(str, first["loc"]), first["msg"]])
