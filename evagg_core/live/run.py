"""The steps of a live run or a replay. The flows put them in order; each can be repeated."""

from collections.abc import Mapping
from contextlib import suppress
from datetime import datetime, timedelta

import pandas as pd

from evagg_core.clock import DAY, Clock, eastern_text, is_working_day, local_day, plan_time
from evagg_core.errors import EvaggError, InputError, StoreError, explain
from evagg_core.live.edits import waiting_edits
from evagg_core.live.health import problems
from evagg_core.live.health.alerts import post_alerts
from evagg_core.live.health.heartbeats import Step, last_hourly_run, live_since, record_steps
from evagg_core.live.health.inputs import check_site
from evagg_core.live.health.problems import MISSED_BIDS, PAST_EVENTS
from evagg_core.live.health.tracking import Emit, Tracked, track
from evagg_core.live.inbox.building import copy_building_file
from evagg_core.live.inbox.intake import Inbox
from evagg_core.live.outbox import webhook
from evagg_core.live.outbox.sending import Outbox
from evagg_core.live.planned_days import Failures, bid_open_hour, record_missed_gates, settle_ended_hours
from evagg_core.live.planning import plan_tomorrow
from evagg_core.live.removed import removed_sites
from evagg_core.market.rules import rules_of
from evagg_core.pjm.ingest import refresh
from evagg_core.settings import Settings, Site
from evagg_core.store import Store
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.operations import ALL_SITES, HEARTBEATS
from evagg_core.store.tables.setup import LIVE
from evagg_core.store.thin import thin

AWARDS_EVERY_S = 30
_LONGEST_FETCH = timedelta(minutes=5)


class ReplayClock(Clock):
    """A clock that stands at the moment being replayed."""

    def __init__(self, moment: datetime) -> None:
        self._moment = moment

    def now(self) -> datetime:
        return self._moment

    def sleep(self, seconds: float) -> None:
        """A replay waits for nothing."""


def check_replay(store: Store, moment: datetime) -> None:
    """Refuse to replay a moment of live use, which would book bids that were never sent."""
    if (since := live_since(store.read(HEARTBEATS))) and moment >= since:
        raise InputError(
            f"{store.root} has been in live use since {eastern_text(since)}, and --now "
            f"would change its books. Replay on a copy of the store without its {HEARTBEATS.name} folder."
        )


def _as_replayed(settings: Settings, moment: datetime) -> Settings:
    """Return the settings with `bid_in_shadow` on by default, unless the day could still be run live."""
    if local_day(moment) + DAY >= local_day(Clock().now()):
        return settings
    sites = tuple(
        site if "bid_in_shadow" in site.model_fields_set else site.model_copy(update={"bid_in_shadow": True})
        for site in settings.sites
    )
    return settings.model_copy(update={"sites": sites})


def _unless(failures: Failures, rows: pd.DataFrame | None) -> pd.DataFrame | None:
    """Return a pool's rows, or raise the first failure of one of its sites."""
    for error in failures.values():
        raise error
    return rows


def _counts(row: Tracked, last_run_at: datetime | None) -> bool:
    """A state counts against every run while it lasts, and a past event only against the next."""
    if row.problem in PAST_EVENTS:
        return last_run_at is None or row.started_at > last_run_at
    return row.ended_at is None


class LiveRun:
    """One run's steps. With a `ReplayClock` it fetches nothing, sends nothing and leaves no heartbeat."""

    def __init__(
        self, settings: Settings, clock: Clock, due_at: datetime | None = None, whole: Settings | None = None
    ) -> None:
        """`due_at` is when the run was scheduled. `whole` also has the sites that it leaves out."""
        if isinstance(clock, ReplayClock):
            settings = _as_replayed(settings, clock.now())
        self.sites = {site.name: site for site in settings.sites}
        self.pools = settings.pools
        self._site_failures: dict[tuple[str, Step], Failures] = {}
        self.notes: list[str] = []  # trouble that the run worked around
        self.problems: list[Tracked] = []  # those that count against it, once it has alerted
        self.state = "Completed"  # or, by then, "Degraded" or "MissedBid"
        self.whole = whole or settings
        self._settings, self.clock, self.store = settings, clock, Store(settings.store)
        self._due_at, self.is_replay = due_at or clock.now(), isinstance(clock, ReplayClock)
        self._outbox = Outbox(self.store, settings, clock, is_sending=not self.is_replay)
        self._inbox = Inbox(self.store, self.whole, clock.now, self.is_replay)
        listed = [site.name for site in self.whole.sites]
        self.removed = [] if self.is_replay else list(removed_sites(self.store, listed, clock.now()))
        # Half the time to the gate is for gathering data, and the rest for bidding and sending.
        spans = [(self._gate(site) - clock.now()) / 2 for site in settings.sites]
        self._gathered_by = clock.now() + min([_LONGEST_FETCH, *(s for s in spans if s > timedelta(0))])

    def unplanned_sites(self) -> list[str]:
        """Return the sites that the 16:00 run should have planned by now, and did not."""
        day = local_day(self.clock.now()) + DAY
        if self.is_replay or self.clock.now() < plan_time(day):
            return []
        plans = self.store.skipping_damage([PLANS]).read(PLANS, day, day + DAY, columns=["site"], run=LIVE)
        return [
            name
            for name, site in self.sites.items()
            if site.parts.is_planned(day) and name not in set(plans["site"])
        ]

    def fetch(self, intraday_only: bool) -> None:
        if self.is_replay or not self._settings.needs_pjm:
            return
        if not (intraday_only or is_working_day(local_day(self.clock.now()) + DAY)):
            return
        deadline = self._gathered_by if intraday_only else self.clock.now() + _LONGEST_FETCH
        nodes = self._settings.nodes
        fetched = refresh(self.store, self._settings, nodes, self.clock, deadline, intraday_only)
        if fetched.failures:
            raise EvaggError(" ".join(fetched.failures))

    def take_inbox(self) -> None:
        # A replay would date a live site's new files in the past.
        if not self.is_replay or not live_since(self.store.read(HEARTBEATS)):
            self.notes += self._inbox.take(self._gathered_by)

    def plan(self, site: str) -> pd.DataFrame | None:
        check_site(self.sites[site], self.is_replay)
        now = self.clock.now()
        if now < plan_time(local_day(now) + DAY) and local_day(now) != local_day(self._due_at):
            self.notes.append("This run is late: the day that it was to plan has begun.")
            return None
        self._copy_building_load(self.sites[site], now)
        return plan_tomorrow(self.store, self.sites[site], now, self._outbox)

    def bid(self, pool: str) -> pd.DataFrame | None:
        failures, now = self._failures(pool, "bid"), self.clock.now()
        # A late run leaves the next gate to the run that is due for it, which will know more.
        is_late = now > self._gate(self.pools[pool][0])
        for site in self.pools[pool]:
            try:
                check_site(site, self.is_replay)
                self._copy_building_load(site, now)
                for edit in waiting_edits(self.store, site, now):
                    self.notes.append(f"{site.name}: the next plan changes {edit}.")
            except InputError as error:
                failures[site.name] = error
        if is_late:
            self.notes.append(f"This run is past its gate, so it bids nothing for {pool}.")
        sites = [site for site in self.pools[pool] if site.name not in failures and not is_late]
        rows = bid_open_hour(self.store, sites, now, self._outbox, failures, self.removed) if sites else None
        return _unless(failures, rows)

    def send(self, name: str) -> None:
        """Send a pool's messages, or one site's."""
        names = [site.name for site in self.pools.get(name) or [self.sites[name]]]
        # No other run comes before the gate, so this one keeps trying until then.
        self._outbox.send_pool(name, names, patience=timedelta(minutes=self._settings.lead_minutes))

    def relay_awards(self) -> None:
        """Take in any awards, and send the bids that they change. They come between runs."""
        if self._inbox.has_awards() or self._outbox.has_unsent_award():
            self.take_inbox()
            for pool, sites in self.pools.items():
                self._outbox.send_pool(pool, [site.name for site in sites], patience=timedelta(0))

    def look_for_problems(self, emit: Emit) -> None:
        """Record and post problems between runs, since a run that never happens cannot tell of itself."""
        for site in self.sites.values():
            with suppress(Exception):  # the next hourly run meets the same error, and tells of it
                record_missed_gates(self.store, site, self.clock.now())
        now = self.clock.now()
        post_alerts(self.store, self._settings, now, track(self.store, self._settings, now, emit))

    def settle(self, pool: str) -> pd.DataFrame | None:
        failures = self._failures(pool, "settle")
        return _unless(failures, settle_ended_hours(self.store, self.pools[pool], self.clock.now(), failures))

    def settle_removed(self) -> pd.DataFrame | None:
        """Settle the bids of sites that are no longer in the settings, each on the settings of its plan."""
        failures: Failures = {}
        sites = [Site.model_validate({"name": name}) for name in self.removed]
        return _unless(failures, settle_ended_hours(self.store, sites, self.clock.now(), failures, True))

    def thin(self) -> None:
        if self._settings.thin_after_days and not self.is_replay:
            thin(self.store, self.clock.now() - self._settings.thin_after_days * DAY)

    def alert(self, errors: Mapping[tuple[str, Step], str], emit: Emit) -> None:
        """Record how each site's steps went, then alert. The alerts go even if the record cannot be made."""
        if self.is_replay:
            return
        errors = self._by_site(errors)
        now, ran_at = self.clock.now(), None
        try:
            ran_at = last_hourly_run(self.store, list(self.sites))
            record_steps(self.store, errors, now)
        except StoreError as error:
            errors[ALL_SITES, "settle"] = str(error)
            self.notes.append(str(error))
        failed = [problems.failure(site, step, error) for (site, step), error in errors.items() if error]
        skipped = [site.name for site in self.whole.sites if site.name not in self.sites]
        tracked = track(self.store, self.whole, now, emit, failed, skipped)
        try:
            post_alerts(self.store, self._settings, now, tracked)
        except EvaggError as error:
            self.notes.append(str(error))
            self.state = "Degraded"
        self.problems = [row for row in tracked if row.site not in skipped and _counts(row, ran_at)]
        is_hourly = any(step == "bid" for _, step in errors)
        if self.problems:
            has_missed = is_hourly and any(row.problem in MISSED_BIDS for row in self.problems)
            self.state = "MissedBid" if has_missed else "Degraded"
        if is_hourly and self.state == "Completed" and self._settings.heartbeat_url:
            try:
                webhook.request("GET", self._settings.heartbeat_url)
            except webhook.WebhookError as error:
                self.notes.append(f"The heartbeat's monitor {error}. Check it, and heartbeat_url.")

    def _by_site(self, errors: Mapping[tuple[str, Step], str]) -> dict[tuple[str, Step], str]:
        """Give a pool's error to the sites that had it, or to all of them if it was none's own."""
        # All sites share the outbox and the webhook, so their trouble is one problem.
        sending = dict.fromkeys(error for (_, step), error in errors.items() if step == "send" and error)
        found: dict[tuple[str, Step], str] = {}
        for (name, step), error in errors.items():
            if step == "send":
                continue
            if name in (*self.sites, ALL_SITES):
                found[name, step] = error
            elif own := self._failures(name, step):
                found |= {(site.name, step): "" for site in self.pools[name]}
                found |= {(site, step): explain(failure) for site, failure in own.items()}
            else:
                found |= {(site.name, step): error for site in self.pools[name]}
        found[ALL_SITES, "send"] = " ".join(sending)
        return found

    def _failures(self, pool: str, step: Step) -> Failures:
        return self._site_failures.setdefault((pool, step), {})

    def _copy_building_load(self, site: Site, now: datetime) -> None:
        try:
            copy_building_file(self.store, site, now)
        except InputError as error:
            self.notes.append(f"{site.name}: {error} This run uses the building's stored load.")

    def _gate(self, site: Site) -> datetime:
        rules = rules_of(site)
        return rules.open_hours(self._due_at)[-1] - rules.gate
