"""Post problems to the alert webhook: each once a day, and also when the store has failed."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

import pandas as pd

from evagg_core.clock import DAY, local_day
from evagg_core.day.standing import CORRECTION_DAYS
from evagg_core.errors import EvaggError, StoreError
from evagg_core.live import problems, webhook
from evagg_core.live.messages import utc_text
from evagg_core.live.problems import Problem
from evagg_core.live.recent import RecentRows
from evagg_core.settings import Settings
from evagg_core.store import Store, tables
from evagg_core.store.layout import safe_name
from evagg_core.store.tables.operations import ALERTS, ALL_SITES
from evagg_core.text import digest


def raise_alerts(
    store: Store,
    settings: Settings,
    now: datetime,
    known: Sequence[Problem] = (),
    removed: Sequence[str] = (),
) -> None:
    """Post the `known` problems and those that the store shows. Raise if the webhook does not take them."""
    if settings.alert_webhook_url is None:
        return
    store, found, posted = store.skipping_damage(tables.ALL), list(known), set()
    try:
        oldest_used = local_day(now) - max(site.window_days for site in settings.sites) * DAY
        found[:0] = problems.bad_files(store, oldest_used - CORRECTION_DAYS * DAY)
        posted = set(store.read(ALERTS, now - CORRECTION_DAYS * DAY)["alert_id"])
        recent = [RecentRows.read(store, site, now) for site in settings.sites]
        found += problems.find(store, settings, recent, now, removed)
    except StoreError as error:
        found.append(problems.failure(ALL_SITES, "settle", str(error)))
    for problem in found:
        alert_id = (
            f"{problem.day or local_day(now)}-{problem.name}-{safe_name(problem.site)}"
            + f"-{digest(problem.key)[:6]}" * bool(problem.key)
        )
        if alert_id in posted:
            continue
        text = f"evagg {problem.name}{f' at {problem.site}' if problem.site else ''}: {problem.text}"
        said = {"problem": problem.name, "site": problem.site, "text": text}
        try:
            webhook.post(
                settings.alert_webhook_url,
                settings.webhook_secret,
                {"id": alert_id, "kind": "alert", "time": utc_text(now)} | said,
            )
        except webhook.WebhookError as error:
            raise EvaggError(f"The alert webhook {error}. Check it, and alert_webhook_url.") from None
        posted.add(alert_id)
        with suppress(StoreError):  # on a full disk, the alert is then repeated by each run
            store.write({ALERTS: pd.DataFrame([{"alert_id": alert_id, "posted_at": now} | said])})
