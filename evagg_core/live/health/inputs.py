"""Try the settings, the files that they name, PJM's key and the webhooks, before a run depends on them."""

import os
from collections.abc import Callable
from datetime import datetime
from functools import partial
from uuid import uuid4

from evagg_core.clock import DAY, HOUR, Clock, floor_hour
from evagg_core.day.site import site_tariff
from evagg_core.errors import EvaggError, InputError
from evagg_core.live.inbox.building import unstored_building_rows
from evagg_core.live.outbox.messages import utc_text
from evagg_core.live.outbox.webhook import Receiver
from evagg_core.market.rules import rules_of
from evagg_core.pjm import feeds
from evagg_core.pjm.client import KEY_VARIABLE, DataMiner, read_key
from evagg_core.pjm.queries import Queries
from evagg_core.policies import policy_of
from evagg_core.settings import Settings, Site
from evagg_core.stays.fleet_file import site_fleet
from evagg_core.store import Store
from evagg_core.text import some

_TEST_TEXT = "evagg: This is a test from `evagg check --send`. Nothing needs doing."


def check_site(site: Site, is_replay: bool) -> None:
    if policy_of(site).knows_future:
        raise InputError(
            f"The {site.policy} policy needs tomorrow's prices. Use it in `evagg backtest` only."
        )
    if rules_of(site).foresight_hours and not is_replay:
        raise InputError(
            "The paper rules use prices before they are known, so they cannot run live. "
            "Set rules to pjm, or replay a moment with --now."
        )


def faults_of(*tries: Callable[[], object]) -> list[str]:
    """Call each, and return the distinct reasons for which any failed."""
    faults = []
    for attempt in tries:
        try:
            attempt()
        except EvaggError as error:
            faults.append(str(error))
        except Exception as error:  # as from a user's policy, which must not stop the alerts
            faults.append(f"Unexpected {error!r}.")
    return list(dict.fromkeys(faults))


def site_faults(store: Store, site: Site, now: datetime, is_live: bool = True) -> list[str]:
    return faults_of(
        lambda: check_site(site, is_replay=False) if is_live else policy_of(site),
        lambda: site.fleet and site_fleet(site),
        lambda: site_tariff(site),
        lambda: unstored_building_rows(store, site, now),
    )


def input_faults(settings: Settings, now: datetime, is_live: bool = True) -> list[str]:
    """Return what is wrong with the sites and, for live use, the folders. A shared fault is named once."""
    sites: dict[str, list[str]] = {}
    for site in settings.sites:
        for fault in site_faults(Store(settings.store), site, now, is_live):
            sites.setdefault(fault, []).append(site.name)
    faults = [f"{some(names)}: {fault}" for fault, names in sites.items()]
    for name in ("store", "inbox", "outbox") if is_live else ():
        path = getattr(settings, name)
        nearest = next(each for each in (path, *path.parents) if os.path.lexists(each))
        if not (nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK)):
            faults.append(
                f"{name} is {path}, but this user cannot write in {nearest}. Choose another folder."
            )
    return faults


def key_faults(settings: Settings) -> list[str]:
    return faults_of(read_key) if settings.needs_pjm else []


def send_tests(settings: Settings, clock: Clock) -> dict[str, str]:
    """Try the key and each webhook. Return why each failed, under its name; an empty text if it did not."""
    tries: dict[str, Callable[[], object]] = {}
    if settings.needs_pjm and not key_faults(settings):
        tries[KEY_VARIABLE] = partial(_ask_pjm, settings, clock)
    for name in ("webhook_url", "alert_webhook_url"):
        if url := getattr(settings, name):
            body = {
                "id": f"test-{uuid4()}",
                "kind": "test",
                "time": utc_text(clock.now()),
                "text": _TEST_TEXT,
            }
            tries[name] = partial(
                Receiver(url, settings.webhook_secret, settings.store, clock.now).post, body
            )
    return {name: "".join(faults_of(attempt)) for name, attempt in tries.items()}


def _ask_pjm(settings: Settings, clock: Clock) -> None:
    """Ask for an hour of a small feed, and look up any node that evagg does not know."""
    store, hour = Store(settings.store), floor_hour(clock.now()) - 7 * DAY
    miner = DataMiner(store, settings.model_copy(update={"pjm_attempts": 1}), clock)
    queries = Queries(miner, clock.now(), settings.pjm_archive_days)
    queries.rows(feeds.BILL, [], hour, hour + HOUR)
    queries.find_nodes(store, settings.nodes, [(feeds.RT_HOURLY, hour)])
