"""Each card's private link to its page. Only a hash of the link's token is kept."""

import hashlib
import json
import secrets
from contextlib import suppress
from pathlib import Path

from pydantic import BaseModel, TypeAdapter, model_validator

from evagg_chargers.journal_tools import card_hasher
from evagg_chargers.roster import locked
from evagg_core.disk import write_atomically
from evagg_core.errors import InputError
from evagg_core.settings import Settings
from evagg_core.settings.chargers import STATE_NAME

LINKS_NAME = "links.json"
_TOKEN_BYTES = 24


class PageLink(BaseModel):
    """One card's entry in the file of links."""

    token_sha256: str
    site: str | None = None

    @model_validator(mode="before")
    @classmethod
    def _may_be_a_bare_hash(cls, kept: object) -> object:
        return {"token_sha256": kept} if isinstance(kept, str) else kept  # as earlier releases stored it


_LINKS = TypeAdapter(dict[str, PageLink])


def token_hash(token: str) -> str:
    return hashlib.sha256(token.encode(errors="replace")).hexdigest()


def read_links(folder: Path) -> dict[str, PageLink]:
    """Return each link, by the id of its card."""
    path = folder / LINKS_NAME
    try:
        return _LINKS.validate_json(path.read_bytes())
    except FileNotFoundError:
        return {}
    except (OSError, ValueError):
        raise InputError(f"Cannot read {path}. Restore it, or remove it and make new links.") from None


def add_link(folder: Path, card: str, replace: bool = False, site: str | None = None) -> str:
    """Return a new token for a card. With no `site`, it keeps the one that it had."""
    if not card.strip():
        raise InputError("The card is blank. Give the id that the charger sends.")
    token = secrets.token_urlsafe(_TOKEN_BYTES)
    with locked(folder):
        links, card_id = read_links(folder), card_hasher(folder)(card)
        if card_id in links and not replace:
            raise InputError("That card has a link. Add --replace to end it, and print a new one.")
        if site is None and card_id in links:
            site = links[card_id].site
        links[card_id] = PageLink(token_sha256=token_hash(token), site=site)
        write_atomically(folder / LINKS_NAME, _LINKS.dump_json(links, indent=1))
    return token


def page_url(settings: Settings) -> str | None:
    """Return where the pages are: as set, or else where the gateway last served them."""
    if settings.page_url:
        return settings.page_url.rstrip("/")
    with suppress(OSError, ValueError):
        return json.loads((settings.chargers / STATE_NAME).read_bytes()).get("page_url")
    return None
