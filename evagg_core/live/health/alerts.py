"""Post each problem to the alert webhook: when it starts, once a day while it lasts, and when it ends."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime

import pandas as pd

from evagg_core.clock import local_day
from evagg_core.errors import EvaggError, StoreError
from evagg_core.live.health.tracking import Tracked
from evagg_core.live.outbox import webhook
from evagg_core.live.outbox.messages import utc_text
from evagg_core.settings import Settings
from evagg_core.store import Store
from evagg_core.store.tables.operations import ALERTS


def post_alerts(store: Store, settings: Settings, now: datetime, tracked: Sequence[Tracked]) -> None:
    """Post what the webhook has not yet accepted of these problems. Raise if it does not take them."""
    if settings.alert_webhook_url is None or not tracked:
        return
    receiver = webhook.Receiver(settings.alert_webhook_url, settings.webhook_secret, store.root, lambda: now)
    store, posted_at = store.skipping_damage([ALERTS]), {}
    with suppress(StoreError):
        posted_at = dict(store.read(ALERTS, columns=["alert_id", "posted_at"]).to_numpy())
    for alert_id, row in (alert for each in tracked for alert in _alerts(each, posted_at, now)):
        if alert_id in posted_at:
            continue
        body = {"id": alert_id, "kind": "resolved" if row.ended_at else "alert", "time": utc_text(now)}
        body |= row.fields
        try:
            receiver.post(body)
        except webhook.WebhookError as error:
            raise EvaggError(f"The alert webhook {error}. Check it, and alert_webhook_url.") from None
        said = {name: body[name] for name in ("kind", "problem", "site", "text")}
        with suppress(StoreError):  # on a full disk, the alert is then repeated by each run
            store.write({ALERTS: pd.DataFrame([{"alert_id": alert_id, "posted_at": now} | said])})


def _alerts(row: Tracked, posted_at: Mapping[str, datetime], now: datetime) -> Iterator[tuple[str, Tracked]]:
    yield row.problem_id, replace(row, ended_at=None)  # even if it ended while the webhook was down
    if row.ended_at:
        yield f"{row.problem_id}-ended", row
    elif row.operating_day is None and local_day(posted_at.get(row.problem_id, now)) < local_day(now):
        yield f"{local_day(now)}{row.problem_id.removeprefix(str(local_day(row.started_at)))}", row
