"""One run of a live flow or a replay: its steps in order, each shielded from the others' failures."""

import logging
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from functools import partial
from typing import Any

import pandas as pd

from evagg_core.clock import DAY, eastern_text, is_working_day, local_day, plan_time
from evagg_core.errors import EvaggError, InputError, StoreError
from evagg_core.live import problems
from evagg_core.live.alerts import raise_alerts
from evagg_core.live.fetch import refresh_each
from evagg_core.live.inbox import Inbox
from evagg_core.live.outbox import Outbox
from evagg_core.live.problems import Step
from evagg_core.operation import live
from evagg_core.operation.checks import check_live
from evagg_core.pjm.ingest import refresh
from evagg_core.pjm.pace import Clock
from evagg_core.pjm.rules import Rules
from evagg_core.settings import Settings, Site
from evagg_core.store import Store
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.operations import ALL_SITES, HEARTBEATS
from evagg_core.store.tables.setup import LIVE

_LONGEST_FETCH = timedelta(minutes=5)
_log = logging.getLogger(__name__)

# Does a step's work, for one site or all. A flow passes one that does it as a Prefect task.
Perform = Callable[[Step, str, Callable[[], None]], None]


@dataclass
class Outcome:
    plans: list[pd.DataFrame] = field(default_factory=list)
    bids: list[pd.DataFrame] = field(default_factory=list)
    settlements: list[pd.DataFrame] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # trouble that the run worked around
    errors: dict[tuple[str, Step], Exception | None] = field(default_factory=dict)  # None if it went well

    @property
    def failures(self) -> list[tuple[str, Exception]]:
        """Each site and error that fails the run. Without PJM, it carries on from stored data."""
        return [(site, error) for (site, step), error in self.errors.items() if error and step != "fetch"]


class ReplayClock:
    def __init__(self, moment: datetime) -> None:
        self._moment = moment

    def now(self) -> datetime:
        return self._moment

    def sleep(self, seconds: float) -> None:
        """A replay waits for nothing."""


def check_site(site: Site, is_replay: bool) -> None:
    check_live(site)
    if site.rules == "paper" and not is_replay:
        raise InputError(
            "The paper rules use prices before they are known, so they cannot run live. "
            "Set rules to pjm, or replay a moment with --now."
        )


def check_replay(store: Store, moment: datetime) -> None:
    """A replay would book bids that were never sent, or mark hours that are still open as missed."""
    if len(first_runs := store.read(HEARTBEATS)["first_at"]) and moment >= first_runs.min():
        raise InputError(
            f"{store.root} has been in live use since {eastern_text(first_runs.min())}, and --now "
            f"would change its books. Replay on a copy of the store without its {HEARTBEATS.name} folder."
        )


def explain(error: Exception) -> str:
    return (
        str(error) if isinstance(error, EvaggError) else f"Unexpected {error!r}. The log has the traceback."
    )


class Run:
    """A replay has a `ReplayClock`. It fetches nothing, sends nothing and leaves no heartbeat."""

    def __init__(
        self,
        settings: Settings,
        clock: Clock,
        *,
        due_at: datetime | None = None,
        all_sites: Sequence[str] = (),
        perform: Perform = lambda step, site, work: work(),
    ) -> None:
        """`due_at` is when the run was scheduled. `all_sites` also names any that it leaves out."""
        self._settings, self._clock, self._perform = settings, clock, perform
        self._store, self._due_at = Store(settings.store), due_at or clock.now()
        self._is_live = not isinstance(clock, ReplayClock)
        self._outbox = Outbox(self._store, settings, clock)
        self._commit = self._outbox.commit if self._is_live else None
        names = all_sites or [site.name for site in settings.sites]
        self._inbox = Inbox(self._store, settings.inbox, names, clock.now, is_replay=not self._is_live)
        self.outcome = Outcome()

    def day_ahead(self) -> Outcome:
        if local_day(self._due_at) != local_day(self._clock.now()):
            self.outcome.notes.append("This run is late: the day that it was to plan has begun.")
            return self.outcome
        if self._is_live and is_working_day(local_day(self._due_at) + DAY):
            deadline = self._clock.now() + _LONGEST_FETCH
            self._step("fetch", ALL_SITES, partial(self._fetch, deadline, intraday_only=False))
        for site in self._settings.sites:
            self._step("plan", site.name, partial(self._plan, site))
        if self._is_live:
            self._step("send", ALL_SITES, self._outbox.send)
            self._finish()
        return self.outcome

    def hourly(self) -> Outcome:
        sites, now = self._settings.sites, self._clock.now()
        # Half the time to the gate is for gathering data, and the rest for bidding and sending.
        gates = [gate for site in sites if (gate := self._gate(site)) > now]
        deadline = now + min([_LONGEST_FETCH, *((gate - now) / 2 for gate in gates)])
        if self._is_live:
            with suppress(StoreError):  # the steps that follow meet the same error, and report it
                self._outbox.tidy()
            self._step("fetch", ALL_SITES, partial(self._fetch, deadline, intraday_only=True))
        # A replay would date a live site's new files in the past.
        if self._is_live or self._store.read(HEARTBEATS).empty:
            self._step("inbox", ALL_SITES, lambda: self.outcome.notes.extend(self._inbox.take(deadline)))
        for site in sites:
            self._step("bid", site.name, partial(self._bid, site))
        if self._is_live:
            self._step("send", ALL_SITES, self._outbox.send)
        for site in sites:
            self._step("settle", site.name, partial(self._settle, site))
        if self._is_live:
            self._make_up_for_losses()
            self._finish()
        return self.outcome

    def _make_up_for_losses(self) -> None:
        """Plan tomorrow if the 16:00 run did not, and try again whatever is not yet sent."""
        day = local_day(self._clock.now()) + DAY
        planned = None
        if is_working_day(day) and self._clock.now() >= plan_time(day):
            with suppress(StoreError):
                planned = set(self._store.read(PLANS, day, day + DAY, columns=["site"], run=LIVE)["site"])
        unplanned = [
            site for site in self._settings.sites if planned is not None and site.name not in planned
        ]
        if unplanned:
            deadline = self._clock.now() + _LONGEST_FETCH
            self._step("fetch", ALL_SITES, partial(self._fetch, deadline, intraday_only=False))
        for site in unplanned:
            self._step("plan", site.name, partial(self._plan, site))
        if unplanned or self.outcome.errors[ALL_SITES, "send"]:
            # No other run comes before the gate, so this one keeps trying until then.
            patience = timedelta(minutes=self._settings.lead_minutes)
            self._step("send", ALL_SITES, partial(self._outbox.send, patience))

    def _step(self, step: Step, site: str, work: Callable[[], None]) -> None:
        self.outcome.errors[site, step] = None
        try:
            self._perform(step, site, work)
        except Exception as error:
            self.outcome.errors[site, step] = error
            if not isinstance(error, EvaggError):
                _log.exception("The %s step failed unexpectedly.", step)
            if step == "fetch":
                self.outcome.notes.append(f"{explain(error)} This run uses stored prices.")

    def _fetch(self, deadline: datetime, intraday_only: bool) -> None:
        fetched = refresh_each(
            [site.node for site in self._settings.sites],
            lambda nodes: refresh(self._store, self._settings, nodes, self._clock, deadline, intraday_only),
        )
        if fetched.failures:
            raise EvaggError(" ".join(fetched.failures))

    def _plan(self, site: Site) -> None:
        check_site(site, not self._is_live)
        now = self._clock.now()
        if now < plan_time(local_day(now) + DAY) and local_day(now) != local_day(self._due_at):
            return  # midnight passed during this run, and the next day's plan is not yet due
        self.outcome.plans.append(live.plan_tomorrow(self._store, site, now, self._commit))

    def _bid(self, site: Site) -> None:
        check_site(site, not self._is_live)
        # A late run leaves the next gate to the run that is due for it, which will know more.
        if (now := self._clock.now()) <= self._gate(site):
            self.outcome.bids.append(live.bid_open_hour(self._store, site.name, now, self._commit))
        else:
            self.outcome.notes.append(f"This run is past its gate, so it bids nothing for {site.name}.")

    def _settle(self, site: Site) -> None:
        self.outcome.settlements.append(live.settle_ended_hours(self._store, site.name, self._clock.now()))

    def _gate(self, site: Site) -> datetime:
        rules = Rules.of(site)
        return rules.open_hours(self._due_at)[-1] - rules.gate

    def _finish(self) -> None:
        """Record how each step went, then alert. The alerts must go even if the record cannot be made."""
        errors, now = self.outcome.errors, self._clock.now()
        try:
            self._beat({key: explain(error) if error else "" for key, error in errors.items()}, now)
        except StoreError as error:
            errors[ALL_SITES, "settle"] = error
        failed = [
            problems.failure(site, step, explain(error)) for (site, step), error in errors.items() if error
        ]
        try:
            raise_alerts(self._store, self._settings, now, failed)
        except EvaggError as error:
            self.outcome.notes.append(str(error))

    def _beat(self, errors: dict[tuple[str, Step], str], now: datetime) -> None:
        with self._store.lock("store"):
            stored = self._store.read(HEARTBEATS)
            first_at: dict[Any, datetime] = {(b.site, b.step): b.first_at for b in stored.itertuples()}
            rows = [(*key, first_at.get(key, now), now, error) for key, error in errors.items()]
            self._store.write({HEARTBEATS: pd.DataFrame(rows, columns=HEARTBEATS.schema.names)})
