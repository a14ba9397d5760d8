"""Each card's private link to its page. Only a hash of the link's token is kept."""

import hashlib
import json
import secrets
from contextlib import suppress
from pathlib import Path

from filelock import FileLock
from pydantic import TypeAdapter

from evagg_chargers.journal_tools import card_hasher
from evagg_core.disk import write_atomically
from evagg_core.errors import InputError
from evagg_core.settings import Settings
from evagg_core.settings.chargers import STATE_NAME

LINKS_NAME = "links.json"
_TOKEN_BYTES = 24


def token_hash(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def read_links(folder: Path) -> dict[str, str]:
    """Return the hash of each token, by the id of its card."""
    path = folder / LINKS_NAME
    try:
        return TypeAdapter(dict[str, str]).validate_json(path.read_bytes())
    except FileNotFoundError:
        return {}
    except (OSError, ValueError):
        raise InputError(f"Cannot read {path}. Restore it, or remove it and make new links.") from None


def add_link(folder: Path, card: str, replace: bool = False) -> str:
    """Return a new token for a card."""
    if not card.strip():
        raise InputError("The card is blank. Give the id that the charger sends.")
    token = secrets.token_urlsafe(_TOKEN_BYTES)
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with FileLock(folder / "list.lock"):
            links, card_id = read_links(folder), card_hasher(folder)(card)
            if card_id in links and not replace:
                raise InputError("That card has a link. Add --replace to end it, and print a new one.")
            write_atomically(folder / LINKS_NAME, json.dumps(links | {card_id: token_hash(token)}, indent=0))
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror}. Check the setting `chargers`."
        ) from None
    return token


def page_url(settings: Settings) -> str | None:
    """Return where the pages are: as set, or else where the gateway last served them."""
    if settings.page_url:
        return settings.page_url.rstrip("/")
    with suppress(OSError, ValueError):
        return json.loads((settings.chargers / STATE_NAME).read_bytes()).get("page_url")
    return None
