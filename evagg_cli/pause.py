"""`evagg pause` and `evagg resume`."""

import sys
from datetime import UTC, datetime, timedelta
from typing import TYPE_CHECKING

from evagg_cli import options

if TYPE_CHECKING:
    from evagg_core.settings import Settings


def pause(site: options.Sites = None) -> None:
    """Stop offering, and let the cars charge. Bids whose gate is still open are withdrawn."""
    from evagg_core.clock import Clock, eastern_text
    from evagg_core.live.outbox.amendments import withdraw
    from evagg_core.live.outbox.sending import Outbox
    from evagg_core.live.pauses import set_paused, tell_gateway
    from evagg_core.store import Store
    from evagg_core.store.tables.operations import ALL_SITES

    settings, now = _settings(site), datetime.now(UTC)
    store, names = Store(settings.store), site or [each.name for each in settings.sites]
    pools = {name: [each.name for each in own] for name, own in settings.pools.items()}
    set_paused(store, names if site else [ALL_SITES], True, now)
    has_gateway = tell_gateway(store, settings.chargers, names, True, now)
    stands = "stands, but the chargers no longer follow it" if has_gateway else "and set-points stand"
    for each in (each for each in settings.sites if each.name in names):
        withdrawn, locked = withdraw(
            store, each, pools[each.pool or each.name], now, settings.webhook_url is not None
        )
        print(f"{each.name} is paused until `evagg resume`. Its cars charge {each.parts.when_paused}.")
        for hour in withdrawn:
            print(f"  Withdrawn: {eastern_text(hour)}.")
        for hour in locked:
            print(f"  Locked: {eastern_text(hour)} is past its gate, so its offer {stands}.")
    outbox = Outbox(store, settings, Clock())
    for name in names:
        outbox.write(name)
    for pool, own in pools.items():
        outbox.send_pool(pool, own, patience=timedelta(seconds=30))


def resume(site: options.Sites = None) -> None:
    """Offer again from the next bid. A day that was planned during the pause does not run."""
    from evagg_core.live.pauses import set_paused, tell_gateway
    from evagg_core.store import Store
    from evagg_core.store.tables.operations import ALL_SITES

    settings = _settings(site)
    names = site or [each.name for each in settings.sites]
    store, now = Store(settings.store), datetime.now(UTC)
    set_paused(store, names if site else [ALL_SITES], False, now)
    tell_gateway(store, settings.chargers, names, False, now)
    for name in names:
        print(f"{name} resumes from its next bid.")


def _settings(sites: list[str] | None) -> "Settings":
    from evagg_core.settings.last_good import live_settings

    settings = live_settings(overrides={"site": sites})
    if settings.fault:
        print(f"evagg: {settings.fault}", file=sys.stderr)
    return settings
