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
    from evagg_core.store import Store

    now = datetime.now(UTC)
    settings, names, has_gateway = _set_paused(site, True, now)
    store = Store(settings.store)
    pools = {name: [each.name for each in own] for name, own in settings.pools.items()}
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
    _, names, _ = _set_paused(site, False, datetime.now(UTC))
    for name in names:
        print(f"{name} resumes from its next bid.")


def _set_paused(
    sites: list[str] | None, is_paused: bool, now: datetime
) -> tuple["Settings", list[str], bool]:
    """Return the settings, the sites that it changed, and whether a gateway was told."""
    from evagg_core.live.pauses import set_paused, tell_gateway
    from evagg_core.settings.last_good import live_settings
    from evagg_core.store import Store
    from evagg_core.store.tables.operations import ALL_SITES

    settings = live_settings(overrides={"site": sites})
    if settings.fault:
        print(f"evagg: {settings.fault}", file=sys.stderr)
    store, names = Store(settings.store), sites or [each.name for each in settings.sites]
    set_paused(store, sites or [ALL_SITES], is_paused, now)
    return settings, names, tell_gateway(store, settings.chargers, names, is_paused, now)
