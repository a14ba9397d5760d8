"""Send notices and bids at least once, and never after their time.

A message's row is stored in one commit with its decision, so a killed run leaves it for the next.
"""

import json
import re
from collections.abc import Hashable, Sequence
from contextlib import suppress
from datetime import UTC, date, datetime, timedelta
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import pandas as pd

from evagg_core.clock import DAY, Clock, local_day, local_time
from evagg_core.day.site import SiteConfig
from evagg_core.day.standing import CORRECTION_DAYS
from evagg_core.disk import write_atomically
from evagg_core.errors import EvaggError, InputError
from evagg_core.live.outbox import webhook
from evagg_core.live.outbox.amendments import amend_for_awards
from evagg_core.live.outbox.messages import compose, id_stem, is_shadow
from evagg_core.live.outbox.pool_awards import share_pool_awards
from evagg_core.settings import Settings
from evagg_core.store import Store
from evagg_core.store.layout import safe_name
from evagg_core.store.schema import Table
from evagg_core.store.tables.operations import MESSAGES
from evagg_core.store.tables.reports import AWARDS
from evagg_core.text import digest

_KEPT = 7 * DAY
_FIRST_WAITS_S, _LATER_WAIT_S = (1, 4, 15), 30
_OUR_FILE = re.compile(r"\.?(\d{4}-\d\d-\d\d)(-notice|T\d\dZ-bid)-[a-z0-9-]+\.json(\.draft)?")
_Message = dict[Hashable, Any]


class Outbox:
    """The folder and the webhook that messages go to."""

    def __init__(self, store: Store, settings: Settings, clock: Clock, is_sending: bool = True) -> None:
        self._store, self._clock, self._is_sending = store, clock, is_sending
        self._folder, self._url, self._secret = settings.outbox, settings.webhook_url, settings.webhook_secret

    def commit(
        self,
        store: Store,
        config: SiteConfig,
        day: date,
        hour_utc: datetime | None,
        frames: dict[Table, pd.DataFrame],
    ) -> None:
        """Store an hour's bid, or a day's plan, with its message. If its time has run out, store neither.

        A decision that was made before has no `frames`.
        """
        if not self._is_sending:
            store.write(frames)
            return
        if config.rules.foresight_hours:
            raise InputError(f"{day} was planned under the paper rules, so it runs only with --now.")
        site, stem = config.site, id_stem(config.site, day, hour_utc)
        send_by = hour_utc - config.rules.gate if hour_utc else local_time(day)
        # After a restore the same hour may be decided otherwise, and one id must never have two bodies.
        contents = digest(
            *(rows.to_csv() for rows in frames.values()), is_shadow(store, site, day, self._clock.now())
        )
        message: _Message = {
            "message_id": f"{stem}-{contents[:6]}",
            "kind": "bid" if hour_utc else "notice",
            "site": site,
            "operating_day": day,
            "hour_utc": hour_utc,
            "send_by": send_by,
            "has_webhook": self._url is not None,
            "revision": 1,
        }
        with store.lock(f"messages {site}"):
            earlier = store.read(MESSAGES, day, day + DAY, site=site)["message_id"]
            is_new = not earlier.str.startswith(stem).any() and self.sent(site, day, hour_utc) is None
            if self._clock.now() < send_by:
                store.write(frames | ({MESSAGES: pd.DataFrame([message])} if is_new else {}))

    def sent(self, site: str, day: date, hour_utc: datetime | None = None) -> dict[str, Any] | None:
        """Return a notice or bid from the folder, which shows that it went if the store has forgotten."""
        for path in self._folder.glob(f"{id_stem(site, day, hour_utc)}*.json") if self._is_sending else ():
            with suppress(OSError, ValueError):
                return json.loads(path.read_bytes())
        return None

    def has_unsent_award(self) -> bool:
        now = self._clock.now()
        rows = self._store.read(MESSAGES, local_day(now), kind="award")
        is_unsent = rows["written_at"].isna() | (rows["posted_at"].isna() & rows["has_webhook"])
        return bool((is_unsent & (rows["send_by"] > now)).any())

    def send_pool(self, pool: str, sites: Sequence[str], patience: timedelta) -> None:
        """Send a pool's messages, or one site's. Every file is written before any waits on the webhook."""
        store, now, errors = self._store.skipping_damage([AWARDS]), self._clock.now(), []
        pool_mw = share_pool_awards(store, pool, sites, now) if pool not in sites else {}
        if not self._is_sending:
            return
        for site in sites:
            with suppress(EvaggError):  # its turn to send meets the same error
                amend_for_awards(store, site, now, self._url is not None, pool_mw)
                if len(sites) > 1:
                    self.write(site)
        for site in sites:
            try:
                self.send(site, patience)
            except EvaggError as error:
                errors.append(error)
        if errors:
            raise errors[0]

    def send(self, site: str, patience: timedelta) -> None:
        """Write, then post, each of the site's messages whose time has not run out. Raise if any is left.

        A webhook that may recover is tried again for as long as `patience` and the message's time allow.
        """
        give_up_at = self._clock.now() + patience
        self._tidy(site)
        failures = self.write(site)
        for usual_s in chain(_FIRST_WAITS_S, repeat(_LATER_WAIT_S)):
            refusals = self._post_all(site)
            now, waits_s = self._clock.now(), []
            for refusal, send_by in refusals:
                wait_s = max(usual_s, refusal.wait_s)
                if wait_s < (min(give_up_at, send_by) - now).total_seconds():
                    waits_s.append(wait_s)
            if not waits_s:
                break
            self._clock.sleep(min(waits_s))
        failures += [f"The webhook {refusal}. Check it, and webhook_url." for refusal, _ in refusals]
        if failures:
            raise EvaggError(" ".join(dict.fromkeys(failures)))

    def _tidy(self, site: str) -> None:
        """Note the files that a killed run wrote but did not record, and remove old ones."""
        today = local_day(self._clock.now())
        rows = self._store.skipping_damage([MESSAGES]).read(
            MESSAGES, today - CORRECTION_DAYS * DAY, site=site
        )
        for message in rows[rows["written_at"].isna()].to_dict("records"):
            if self._path(message).exists():
                self._mark(message, "written_at", min(self._clock.now(), message["send_by"]))
        for path in self._folder.glob(f"*-{safe_name(site)}*.json*"):
            if (ours := _OUR_FILE.fullmatch(path.name)) and ours[1] < (today - _KEPT).isoformat():
                with suppress(OSError):
                    path.unlink()

    def write(self, site: str) -> list[str]:
        """Write the site's waiting messages to the folder. Return why any could not be."""
        failures = []
        with self._store.lock(f"outbox {site}"):
            for message in self._waiting(site, "written_at"):
                text = webhook.to_json(compose(self._store, message))
                if (now := self._clock.now()) >= message["send_by"]:
                    continue
                try:
                    self._folder.mkdir(parents=True, exist_ok=True)
                    write_atomically(self._path(message), text)
                except OSError as error:
                    failures.append(
                        f"Cannot write to the outbox {self._folder}: {error.strerror}. "
                        "Free some space or mend the permissions."
                    )
                else:
                    self._mark(message, "written_at", now)
        return failures

    def _post_all(self, site: str) -> list[tuple[webhook.WebhookError, datetime]]:
        if self._url is None:
            return []
        receiver, refusals = webhook.Receiver(self._url, self._secret, self._store.root, self._clock.now), []
        for message in self._waiting(site, "posted_at"):
            body = compose(self._store, message)
            if (left_s := (message["send_by"] - self._clock.now()).total_seconds()) <= 0:
                continue
            try:
                receiver.post(body, left_s)
            except webhook.WebhookError as refusal:
                refusals.append((refusal, message["send_by"]))
            else:
                self._mark(message, "posted_at", self._clock.now())
        return refusals

    def _waiting(self, site: str, mark: str) -> list[_Message]:
        now = self._clock.now()
        rows = self._store.read(MESSAGES, local_day(now), site=site)
        waiting = rows[rows[mark].isna() & (rows["send_by"] > now)]
        return waiting.sort_values(["revision", "send_by"]).to_dict("records")

    def _mark(self, message: _Message, mark: str, moment: datetime) -> None:
        day = message["operating_day"]
        with self._store.lock(f"messages {message['site']}"):
            row = self._store.read(MESSAGES, day, day + DAY, message_id=message["message_id"])
            self._store.write({MESSAGES: row.assign(**{mark: moment.astimezone(UTC)})})

    def _path(self, message: _Message) -> Path:
        return self._folder / f"{message['message_id']}.json"
