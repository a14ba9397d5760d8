"""Send notices and bids at least once, and never after their time.

A message's row is stored in one commit with its decision, so a killed run leaves it for the next.
"""

import re
from collections.abc import Hashable
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from itertools import chain, repeat
from pathlib import Path
from typing import Any

import pandas as pd

from evagg_core.clock import DAY, local_day
from evagg_core.errors import EvaggError, InputError
from evagg_core.live import webhook
from evagg_core.live.messages import compose, message_id
from evagg_core.operation.live import Decision
from evagg_core.pjm.pace import Clock
from evagg_core.settings import Settings
from evagg_core.store import Store
from evagg_core.store.journal import write_atomically
from evagg_core.store.schema import Table
from evagg_core.store.tables.operations import MESSAGES

_KEPT = 7 * DAY
_FIRST_WAITS_S, _LATER_WAIT_S = (1, 4, 15), 30
_OUR_FILE = re.compile(r"\.?(\d{4}-\d\d-\d\d)(-notice|T\d\dZ-bid)-[a-z0-9-]+\.json(\.draft)?")
_Message = dict[Hashable, Any]


class Outbox:
    def __init__(self, store: Store, settings: Settings, clock: Clock) -> None:
        self._store, self._clock = store, clock
        self._folder, self._url, self._secret = settings.outbox, settings.webhook_url, settings.webhook_secret

    def commit(self, decision: Decision, frames: dict[Table, pd.DataFrame]) -> None:
        """Store a decision with its message. If its time ran out while it was being made, store neither."""
        site, day = decision.desk.site, decision.day
        if decision.desk.terms.rules == "paper":
            raise InputError(f"{day} was planned under the paper rules, so it runs only with --now.")
        message = {
            "message_id": message_id(site, day, decision.hour_utc),
            "kind": "bid" if decision.hour_utc else "notice",
            "site": site,
            "operating_day": day,
            "hour_utc": decision.hour_utc,
            "send_by": decision.send_by,
            "has_webhook": self._url is not None,
        }
        with self._store.lock("store"):
            is_new = self._store.read(MESSAGES, day, day + DAY, message_id=message["message_id"]).empty
            if self._clock.now() < decision.send_by:
                self._store.write(frames | ({MESSAGES: pd.DataFrame([message])} if is_new else {}))

    def tidy(self) -> None:
        """Note the files that a killed run wrote but did not record, and remove old ones."""
        today = local_day(self._clock.now())
        paths = {path.name: path for path in self._folder.glob("*") if _OUR_FILE.fullmatch(path.name)}
        if not paths:
            return
        oldest = datetime.fromisoformat(min(name.lstrip(".") for name in paths)[:10]).date()
        rows = self._store.read(MESSAGES, oldest - DAY)
        for message in rows[rows["written_at"].isna()].to_dict("records"):
            if self._path(message).name in paths:
                self._mark(message, "written_at", min(self._clock.now(), message["send_by"]))
        for name, path in paths.items():
            if name.lstrip(".")[:10] < (today - _KEPT).isoformat():
                with suppress(OSError):
                    path.unlink()

    def send(self, patience: timedelta = timedelta(seconds=30)) -> None:
        """Write, then post, every message whose time has not run out. Raise if any is left waiting.

        A webhook that may recover is tried again for as long as `patience` and the message's time allow.
        """
        give_up_at = self._clock.now() + patience
        failures = self._write_files()
        for wait_s in chain(_FIRST_WAITS_S, repeat(_LATER_WAIT_S)):
            refusals = self._post_all()
            retry_at = self._clock.now() + timedelta(seconds=wait_s)
            if not any(each.is_passing and retry_at < min(give_up_at, send_by) for each, send_by in refusals):
                break
            self._clock.sleep(wait_s)
        failures += [f"The webhook {refusal}. Check it, and webhook_url." for refusal, _ in refusals]
        if failures:
            raise EvaggError(" ".join(dict.fromkeys(failures)))

    def _write_files(self) -> list[str]:
        failures = []
        with self._store.lock("outbox"):
            for message in self._waiting("written_at"):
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

    def _post_all(self) -> list[tuple[webhook.WebhookError, datetime]]:
        if self._url is None:
            return []
        refusals = []
        for message in self._waiting("posted_at"):
            body = compose(self._store, message)
            if (left_s := (message["send_by"] - self._clock.now()).total_seconds()) <= 0:
                continue
            try:
                webhook.post(self._url, self._secret, body, left_s)
            except webhook.WebhookError as refusal:
                refusals.append((refusal, message["send_by"]))
            else:
                self._mark(message, "posted_at", self._clock.now())
        return refusals

    def _waiting(self, mark: str) -> list[_Message]:
        now = self._clock.now()
        rows = self._store.read(MESSAGES, local_day(now))
        return rows[rows[mark].isna() & (rows["send_by"] > now)].sort_values("send_by").to_dict("records")

    def _mark(self, message: _Message, mark: str, moment: datetime) -> None:
        day = message["operating_day"]
        with self._store.lock("store"):
            row = self._store.read(MESSAGES, day, day + DAY, message_id=message["message_id"])
            self._store.write({MESSAGES: row.assign(**{mark: moment.astimezone(UTC)})})

    def _path(self, message: _Message) -> Path:
        return self._folder / f"{message['message_id']}.json"
