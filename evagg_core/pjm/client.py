"""Ask Data Miner 2 for rows. This is the only place that retries, and the only one that sees the key."""

import json
import logging
import os
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any

import requests

from evagg_core.clock import Clock
from evagg_core.errors import EvaggError, InputError
from evagg_core.http import exchange, retry_after_s
from evagg_core.pjm.pace import DeadlineError, Pace
from evagg_core.settings.ingest import IngestSettings
from evagg_core.store import Store

KEY_VARIABLE = "PJM_API_KEY"
_THROTTLED_WAIT_S = 60
_FIRST_RETRY_S = 2
_REPLY_LIMIT_BYTES = 2**28  # a full page is about 20 MB
_PAGE_SIZES = 300
_ARCHIVE_PATIENCE = 4  # times pjm_timeout_s, as a page of the archive can take minutes
_ODD_JSON = (ValueError, KeyError, TypeError, AttributeError)  # from a reply of another shape
_log = logging.getLogger(__name__)

Row = dict[str, Any]


class BadQueryError(EvaggError):
    """PJM answered 400. It names the `parts` of the query that it faults, and any `attributes` of them."""

    def __init__(self, message: str, parts: list[str], attributes: list[str]) -> None:
        super().__init__(message)
        self.parts, self.attributes = parts, attributes


class UnavailableError(EvaggError):
    """PJM gave no usable answer in the attempts allowed."""


class KeyRefusedError(InputError):
    """PJM does not accept the key."""


class _TryAgainError(Exception):
    """A try failed in a way that the next may not."""


def read_key() -> str:
    key = os.environ.get(KEY_VARIABLE, "").strip()
    if not key:
        raise InputError(
            f"{KEY_VARIABLE} is not set. Set it to your Data Miner key, or download the files and use "
            "`evagg import`."
        )
    if not re.fullmatch(r"[!-~]+", key):
        raise InputError(f"{KEY_VARIABLE} holds a space or another character that no key has. Copy it again.")
    return key


class DataMiner:
    """A client of Data Miner 2, which pages, retries and keeps to the store's request rate."""

    def __init__(
        self, store: Store, settings: IngestSettings, clock: Clock, deadline: datetime | None = None
    ):
        self.requests = 0
        self._key = read_key()
        self._settings, self._clock = settings, clock
        self._pace = Pace(store, settings.pjm_requests_per_minute, clock, deadline)

    def rows(
        self,
        feed: str,
        filters: Mapping[str, str],
        is_kept: Callable[[Row], bool] | None = None,
        is_archived: bool = False,
    ) -> list[Row]:
        """Return every row of a query, or raise. `is_kept` thins each page, to keep memory down."""
        timeout_s = self._settings.pjm_timeout_s * (_ARCHIVE_PATIENCE if is_archived else 1)
        for _ in range(self._settings.pjm_attempts):
            if (rows := self._all_pages(feed, filters, is_kept, timeout_s)) is not None:
                return rows
            _log.warning("PJM's pages of %s do not add up. Asking again.", feed)
        raise UnavailableError("PJM's pages did not add up to its own count of rows. Run this again later.")

    def _all_pages(
        self, feed: str, filters: Mapping[str, str], is_kept: Callable[[Row], bool] | None, timeout_s: float
    ) -> list[Row] | None:
        kept: list[Row] = []
        seen: set[int] = set()
        received, expected = 0, None
        while expected is None or received < expected:
            items, total = self._page(feed, {**filters, "startRow": str(received + 1)}, timeout_s)
            received += len(items)
            if expected not in (None, total) or received > total or (received < total and not items):
                return None
            if len(items) < total:
                # Pages cut from differently ordered results add up, yet repeat some rows and miss others.
                marks = {hash(repr(item)) for item in items}
                if not seen.isdisjoint(marks):
                    return None
                seen |= marks
            expected = total
            kept += filter(is_kept, items) if is_kept else items
        return kept

    def _page(self, feed: str, query: Mapping[str, str], timeout_s: float) -> tuple[list[Row], int]:
        attempts, page_rows = self._settings.pjm_attempts, self._settings.pjm_page_rows
        for attempt in range(1, attempts + 1):
            # PJM answers a repeated query from its old result, so no two in a row have the same size.
            fewer = self._pace.take_turn() % min(_PAGE_SIZES, page_rows // 2 + 1)
            try:
                return self._ask(feed, {**query, "rowCount": str(page_rows - fewer)}, timeout_s)
            except _TryAgainError as failure:
                reason = str(failure)
            if attempt < attempts:
                _log.warning("%s: %s. Trying again (%d of %d).", feed, reason, attempt + 1, attempts)
                self._pace.sleep(_FIRST_RETRY_S * 2 ** (attempt - 1))
        raise UnavailableError(f"{reason}, after {attempts} tries. Run this again later.")

    def _ask(self, feed: str, query: Mapping[str, str], timeout_s: float) -> tuple[list[Row], int]:
        reply, body = self._get(feed, query, timeout_s)
        status = reply.status_code
        if status == 200:
            with suppress(*_ODD_JSON):
                page = json.loads(body)
                items, total = page.get("items") or [], int(page["totalRows"])
                if isinstance(items, list) and all(isinstance(item, dict) for item in items):
                    return items, total
            raise _TryAgainError(f"PJM's reply is not a page of rows{self._message(body)}")
        reason = f"PJM answered {status}{self._message(body)}"
        if status == 429:
            wait_s = retry_after_s(reply, self._clock.now())
            self._pace.pause(_THROTTLED_WAIT_S if wait_s is None else wait_s)
        if status in (408, 429) or status >= 500:
            raise _TryAgainError(reason)
        if status in (401, 403):
            raise KeyRefusedError(f"{reason}. Check {KEY_VARIABLE}, and that PJM has approved the key.")
        reason += ". Check pjm_base_url; if PJM has changed the feed, upgrade evagg."
        raise BadQueryError(reason, *_faults(body)) if status == 400 else EvaggError(reason)

    def _get(self, feed: str, query: Mapping[str, str], timeout_s: float) -> tuple[requests.Response, bytes]:
        limit_s = min(timeout_s, self._pace.remaining_s)
        if limit_s <= 0:
            raise DeadlineError
        self.requests += 1
        try:
            return exchange(
                "GET",
                f"{self._settings.pjm_base_url}/{feed}",
                limit_s,
                _read,
                params=query,
                headers={"Ocp-Apim-Subscription-Key": self._key, "Accept": "application/json"},
            )
        except (requests.Timeout, TimeoutError):
            if limit_s < timeout_s:
                raise DeadlineError from None
            raise _TryAgainError(f"PJM timed out after {limit_s:g} s") from None
        except (OSError, ValueError) as error:
            raise _TryAgainError(
                f"No answer from {self._settings.pjm_base_url} ({type(error).__name__})"
            ) from None

    def _message(self, body: bytes) -> str:
        """Return PJM's own words, without the key, should it echo that."""
        text = body.decode("utf-8-sig", "replace")
        with suppress(*_ODD_JSON):
            reply = json.loads(text)
            parts = [(error["message"], error.get("detail")) for error in reply.get("errors") or [reply]]
            text = "; ".join(f"{message} {detail or ''}" for message, detail in parts)
        text = " ".join(re.sub(re.escape(self._key), "***", text, flags=re.IGNORECASE).split())
        return f": {text[:300].rstrip('.')}" if text else ""


def _read(reply: requests.Response) -> tuple[requests.Response, bytes]:
    body = bytearray()
    for block in reply.iter_content(2**20):
        body += block
        if len(body) > _REPLY_LIMIT_BYTES:
            raise EvaggError("PJM's reply is far larger than a page. Check pjm_base_url.")
    return reply, bytes(body)


def _faults(body: bytes) -> tuple[list[str], list[str]]:
    with suppress(*_ODD_JSON):
        errors = json.loads(body)["errors"]
        return [error["field"] for error in errors], [name for e in errors for name in e.get("detail") or ()]
    return [], []
