"""Bid and settle the planned days of a site, or of a pool. Each step works out what is left to do."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import date, datetime
from itertools import dropwhile, groupby
from typing import Any

import pandas as pd

from evagg_core.books.configs import config_rows
from evagg_core.books.site_days import PLAN_COLUMNS, OpenDay, SiteDays, StoredPlan
from evagg_core.clock import DAY, HOUR, hour_start, local_day, local_time, plan_time
from evagg_core.control.bid import Bid
from evagg_core.day.bid import bid_hour
from evagg_core.day.forecasting import make_fits, make_forecast, no_forecast
from evagg_core.day.pool import bid_together, score_together
from evagg_core.day.settle import settle_day
from evagg_core.errors import InputError
from evagg_core.forecast.series import Forecast
from evagg_core.live.edits import lowered_limits
from evagg_core.live.outbox.sending import Outbox
from evagg_core.live.pauses import paused_since
from evagg_core.live.planning import EXPENDABLE, plans_in_force, stored_fits
from evagg_core.live.removed import bid_under_old_name
from evagg_core.live.watch import LOSSES, changed_days, watched_plans
from evagg_core.market.actuals import Actuals
from evagg_core.market.findings import Finding
from evagg_core.pjm.due import unread_feeds
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.as_of import Market
from evagg_core.store.rows import Rows
from evagg_core.store.tables.decisions import BIDS, FITS, PLANS
from evagg_core.store.tables.results import SETTLEMENTS
from evagg_core.store.tables.retail import LOADS
from evagg_core.store.tables.setup import LIVE

Failures = dict[str, Exception]  # by site. One site's failure stops no other in its pool.
_OVERDUE_SHARE = 0.25  # once this many of the expected cars are due, to have none is not chance


def bid_open_hour(
    store: Store,
    sites: Sequence[Site],
    now: datetime,
    outbox: Outbox,
    failures: Failures,
    removed: Sequence[str],
) -> pd.DataFrame:
    """Bid the hour whose gate closes next, unless that is done. Return its rows of `bids`.

    `removed` names the sites that have recent bids, and are no longer in the settings.
    """
    store, today = store.skipping_damage(EXPENDABLE), local_day(now)
    due: dict[datetime, list[tuple[Site, SiteDays, StoredPlan]]] = {}
    with _locked(store, sites):
        for site in sites:
            with _noting(failures, site.name):
                for plan in plans_in_force(store, site, now):
                    day = plan["operating_day"]
                    days = SiteDays(store, LIVE, site.name, day, day, site, is_bidding=True)
                    config = days.config(plan["config_id"])
                    bid_hours = config.parts.bid_hours(day, plan["is_active"])
                    for hour_utc in config.rules.open_hours(now):
                        if (hour_utc - local_time(day)) // HOUR in bid_hours:
                            due.setdefault(hour_utc, []).append((site, days, plan))
        for hour_utc, members in due.items():
            _bid_hour(store, members, hour_utc, now, outbox, failures, removed)
    sound = [site.name for site in sites if site.name not in failures]
    bids = pd.concat([store.read(BIDS, today, run=LIVE, site=name) for name in sound or [""]])
    return bids[bids["hour_utc"].isin(due)]


def record_missed_gates(store: Store, site: Site, now: datetime) -> None:
    """Record each hour whose gate closed with no bid, so that someone can be told before it begins."""
    store = store.skipping_damage(EXPENDABLE)
    plans = store.read(PLANS, local_day(now), columns=PLAN_COLUMNS, run=LIVE, site=site.name)
    with store.lock(f"site {site.name}", wait_s=0):  # a run that holds it records them itself
        for plan in plans.to_dict("records"):
            days = SiteDays(store, LIVE, site.name, plan["operating_day"], plan["operating_day"], site)
            store.write(_caught_up(days, plan, now).rows.frames())


def settle_ended_hours(
    store: Store, sites: Sequence[Site], now: datetime, failures: Failures, is_removed: bool = False
) -> pd.DataFrame:
    """Record missed gates, and settle all that has ended or changed. Return the new `settlements`.

    Months are settled apart, so that a damaged file holds up only the days that rest on it.
    """
    watched: dict[str, list[StoredPlan]] = {}
    changed, restated = set[date](), set[date]()
    with _locked(store, sites):
        for site in sites:
            with _noting(failures, site.name):
                watched[site.name] = watched_plans(store, site, now, until_last_bid=is_removed)
                changed |= changed_days(store, site, watched[site.name], now)
        days = sorted({plan["operating_day"] for plans in watched.values() for plan in plans})
        for _, month in groupby(days, lambda day: day.replace(day=1)):
            # Any day after a changed one may start from it.
            due = set(dropwhile(lambda day: day not in changed and day - DAY not in restated, month))
            plans = {name: [p for p in own if p["operating_day"] in due] for name, own in watched.items()}
            members = [(site, plans[site.name]) for site in sites if plans.get(site.name)]
            _settle(store, members, now, changed, restated, failures)
    readable, first_day = store.skipping_damage([SETTLEMENTS]), min(changed, default=local_day(now))
    return pd.concat(
        [readable.read(SETTLEMENTS, first_day, settled_at=now, run=LIVE, site=s.name) for s in sites]
    )


@contextmanager
def _locked(store: Store, sites: Sequence[Site]) -> Iterator[None]:
    with ExitStack() as locks:
        for name in sorted(site.name for site in sites):
            locks.enter_context(store.lock(f"site {name}"))
        yield


@contextmanager
def _noting(failures: Failures, site: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        failures[site] = error


def _bid_hour(
    store: Store,
    members: Sequence[tuple[Site, SiteDays, StoredPlan]],
    hour_utc: datetime,
    now: datetime,
    outbox: Outbox,
    failures: Failures,
    removed: Sequence[str],
) -> None:
    day = local_day(hour_utc)
    hour = (hour_utc - local_time(day)) // HOUR
    begun, owners, reasons, unread = [], {}, {}, unread_feeds(store, now)
    for site, days, plan in members:
        with _noting(failures, site.name):
            own = _caught_up(days, plan, now)
            begun.append(own)
            # A message with no bid was sent before the bids were lost. Another would contradict it.
            is_sent = hour_utc in set(days.reports.messages(day)["hour_utc"])
            if hour in own.bids or is_sent or outbox.sent(site.name, day, hour_utc):
                continue
            config = own.config
            if (lowered := lowered_limits(config.settings, site)) or own.limited:
                own.limited[hour] = replace(config, settings=config.settings.changed(**lowered))
            moment = min(now, config.rules.decision_time(hour_utc))
            is_paused = paused_since(store, site.name) is not None
            held = Finding.paused if is_paused else bid_under_old_name(store, site.name, removed, hour_utc)
            forecast = _forecast(store, own, moment, not held and config.needs_forecast(hour, own.is_active))
            if unread and config.settings.regulation:  # the stored prices may be of a product that is gone
                forecast = replace(forecast, absence=f"{unread[0]} needs pjm_regulation_names")
            seen = days.seen(own, forecast, hour)
            if held:
                own.record(bid_hour(seen, held=held), moment)
            else:
                owners[seen], reasons[seen] = own, _lack_of_stays(days, own, hour, moment)
    sent = [own.bids[hour] for own in begun if hour in own.bids]
    bids, errors = bid_together(owners, [bid for bid in sent if bid.pool_regulation_mw is not None])
    failures |= errors
    for seen, bid in bids.items():
        bid = replace(bid, reason=bid.reason or reasons[seen])
        owners[seen].record(bid, seen.forecast.made_at, seen.forecast)
    for own in (each for each in begun if hour in each.bids):
        with _noting(failures, own.config.site):
            frames = own.rows.frames()
            setup = config_rows(own.limited[hour]) if frames and hour in own.limited else {}
            outbox.commit(store, own.config, day, hour_utc, setup | frames)


def _lack_of_stays(days: SiteDays, own: OpenDay, hour: int, moment: datetime) -> str:
    """Return why an operating hour has no car to offer, or ""."""
    if not (own.is_active and hour in own.config.settings.hours):
        return ""
    attendance, basis = days.attendance(own, moment)
    if basis != "observed" or len(attendance.actual):
        return ""
    due = (attendance.expected.arrival_h <= (moment - local_time(own.day)) / HOUR).sum()
    return Finding.no_stays if due > _OVERDUE_SHARE * len(attendance.expected) else Finding.no_stays_yet


def _forecast(store: Store, own: OpenDay, moment: datetime, is_needed: bool) -> Forecast:
    """Return the forecast to bid on. If there can be none, it says why."""
    config, day = own.config, own.day
    market = Market(store, config.settings, day, day)
    history = market.as_of(moment, day)
    if not is_needed:
        return no_forecast(history, config.settings)
    try:
        fits = stored_fits(store.read(FITS, day, day + DAY, run=LIVE, site=config.site))
        return make_forecast(
            history, fits or make_fits(market.as_of(plan_time(day), day), config.policy), config.policy
        )
    except InputError as error:
        return no_forecast(history, config.settings, str(error))


def _settle(
    store: Store,
    members: Sequence[tuple[Site, list[StoredPlan]]],
    now: datetime,
    changed: set[date],
    restated: set[date],
    failures: Failures,
) -> None:
    by_day: dict[date, list[tuple[SiteDays, StoredPlan]]] = {}
    for site, plans in members:
        with _noting(failures, site.name):
            days = SiteDays(
                store, LIVE, site.name, plans[0]["operating_day"], plans[-1]["operating_day"], site
            )
            for plan in plans:
                by_day.setdefault(plan["operating_day"], []).append((days, plan))
    rows = {site.name: Rows() for site, _ in members}
    for day, planned in sorted(by_day.items()):
        is_due = day in changed
        if day - DAY in restated:
            for days, plan in planned:
                with _noting(failures, days.site):
                    is_due |= _follows_on(days, plan, now)
        if not is_due:
            continue
        results = {}
        for days, plan in planned:
            with _noting(failures, days.site):
                own = _caught_up(days, plan, now)
                settings = own.config.settings
                actuals = Actuals.of(days.reports.market(settings).as_of(now, day), settings)
                results[days.site] = own, settle_day(days.known(own, now), actuals, now)
        score_together([settled for _, settled in results.values()])
        for days, plan in (each for each in planned if each[0].site in results):
            with _noting(failures, days.site):
                own, settled = results[days.site]
                if not _has_lost_inputs(plan, own, days.close(own, settled, now)):
                    rows[days.site].extend(own.rows)
                    restated.add(day)
                elif not plan["has_loads"]:
                    rows[days.site].extend(own.rows, LOADS)
    for name, batch in rows.items():
        with _noting(failures, name):
            store.write(batch.frames())


def _follows_on(days: SiteDays, plan: StoredPlan, now: datetime) -> bool:
    """Say whether a day starts from the one before, through a month's peak or a car that stays the night."""
    config, day = days.config(plan["config_id"]), plan["operating_day"]
    has_begun = now >= local_time(day) - config.rules.gate
    return has_begun and (
        config.spans_days or config.has_overnight_stays or days.reports.has_overnight_stays(day)
    )


def _caught_up(days: SiteDays, plan: StoredPlan, now: datetime) -> OpenDay:
    """Return the day with its stored bids, and a record of each hour whose gate has closed without one."""
    own = days.resume(plan, now)
    config, day = own.config, own.day
    unbid = [hour for hour in config.parts.bid_hours(day, own.is_active) if hour not in own.bids]
    missed = [hour for hour in unbid if hour_start(day, hour) - config.rules.gate < now]
    sent = set(days.reports.messages(day)["hour_utc"]) if missed else set()
    for hour in missed:
        if own.limited:
            own.limited[hour] = own.limited[max(own.limited)]
        reason = "its record is lost" if hour_start(day, hour) in sent else "no run before the gate"
        limit_kw = days.fallback_kw(hour_start(day, hour), now)
        own.record(Bid(hour, "not_bid", reason=reason, site_limit_kw=limit_kw), now)
    return own


def _has_lost_inputs(stored: StoredPlan, own: OpenDay, totals: dict[str, Any] | None) -> bool:
    """Say whether a settled day now rests on less than it did, as after a repair. It then stands as it is."""
    if totals is None or pd.isna(stored["status"]):
        return False
    needs_points = own.config.control.lot.has_set_points
    return (
        any(totals[name] > stored[name] for name in LOSSES)
        or (stored["cars_basis"] == "observed" != totals["cars_basis"])
        # A settled day had a row for each hour, and only one recorded just now has a reason.
        or any(bid.reason for bid in own.bids.values())
        or any(needs_points and bid.has_offer and not bid.set_points for bid in own.bids.values())
    )
