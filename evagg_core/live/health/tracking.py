"""Keep the `problems` table: when each problem began, and when it ended."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import asdict, dataclass, replace
from datetime import date, datetime
from typing import Any

import pandas as pd

from evagg_core.clock import DAY, eastern_text, local_day
from evagg_core.day.standing import CORRECTION_DAYS
from evagg_core.errors import StoreError
from evagg_core.live.health import problems
from evagg_core.live.health.problems import Problem
from evagg_core.live.health.recent import RecentRows
from evagg_core.live.outbox.messages import utc_text
from evagg_core.settings import Settings
from evagg_core.store import Store, tables
from evagg_core.store.layout import safe_name
from evagg_core.store.tables.operations import ALL_SITES, PROBLEMS
from evagg_core.text import digest, for_chat

Emit = Callable[[dict[str, Any]], None]  # is given the `fields` of each problem as it starts and as it ends


@dataclass(frozen=True)
class Tracked:
    """A row of `problems`. A problem that ends and comes back has a new one."""

    problem_id: str
    problem: str
    site: str
    severity: str
    operating_day: date | None
    subject: str
    text: str
    started_at: datetime
    ended_at: datetime | None = None

    @property
    def identity(self) -> tuple[object, ...]:
        return self.problem, self.site, self.operating_day, self.subject

    @property
    def fields(self) -> dict[str, Any]:
        """What an alert and an event say of it."""
        ended = f" has ended. From {eastern_text(self.started_at)}" if self.ended_at else ""
        where = f" at {self.site}" if self.site else ""
        return {
            "problem_id": self.problem_id,
            "problem": self.problem,
            "site": self.site,
            "severity": self.severity,
            "text": for_chat(f"evagg {self.problem}{where}{ended}: {self.text}"),
            "started_at": utc_text(self.started_at),
            "ended_at": self.ended_at and utc_text(self.ended_at),
        }


def tracked_problems(store: Store) -> list[Tracked]:
    """Return every row, the oldest first."""
    rows = store.read(PROBLEMS).sort_values("started_at", kind="stable").astype(object)
    return [Tracked(*row) for row in rows.where(rows.notna(), None).to_numpy()]


def track(
    store: Store,
    settings: Settings,
    now: datetime,
    emit: Emit,
    known: Sequence[Problem] = (),
    skipped: Sequence[str] = (),
) -> list[Tracked]:
    """Look for problems at all but the `skipped` sites, and record those that have started or ended.

    Return those that ended in the last day, then those that stand. A store that has failed stops nothing.
    """
    store, found = store.skipping_damage(tables.ALL), list(known)
    rows: list[Tracked] = []
    with ExitStack() as held:
        with suppress(StoreError):
            held.enter_context(store.lock("problems"))
        try:
            oldest_used = local_day(now) - max(site.window_days for site in settings.sites) * DAY
            found[:0] = problems.bad_files(store, oldest_used - CORRECTION_DAYS * DAY)
            rows = tracked_problems(store)
            recent = [RecentRows.read(store, s, now) for s in settings.sites if s.name not in skipped]
            found += problems.find(store, settings, recent, now)
        except StoreError as error:
            found.append(problems.failure(ALL_SITES, "settle", str(error)))
            skipped = [row.site for row in rows]  # what could not be looked at has not ended
        latest, standing = {row.identity: row for row in rows}, {}
        for problem in {each.identity: each for each in found}.values():
            row = latest.get(problem.identity)
            if row is None or (row.ended_at and not problem.is_over):
                latest[problem.identity] = row = _started(problem, rows, now)
                emit(row.fields)
            if not problem.is_over:
                standing[problem.identity] = replace(row, text=problem.text)
        # A second rejected file is news, but it does not end the first one's problem.
        going_on = {(row.problem, row.site) for row in standing.values() if row.operating_day is None}
        ended = [
            replace(row, ended_at=now)
            for row in latest.values()
            if not (row.ended_at or row.site in skipped)
            and row.identity not in standing
            and (row.problem, row.site) not in going_on
        ]
        for row in ended:
            emit(row.fields)
        changed = [*ended, *standing.values()]
        with suppress(StoreError):  # on a full disk, each run then tells of them again
            store.write({PROBLEMS: pd.DataFrame(map(asdict, changed))})
    return [row for row in rows if row.ended_at and row.ended_at > now - DAY] + changed


def _started(problem: Problem, rows: Sequence[Tracked], now: datetime) -> Tracked:
    """Its id does not rest on the time of day, so that it is the same if the row cannot be stored."""
    name, site, day, subject = problem.name, problem.site, problem.day, problem.subject
    repeats = sum(row.identity == problem.identity for row in rows)
    mark = f"-{digest(subject, repeats)[:6]}" if subject or repeats else ""
    problem_id = f"{day or local_day(now)}-{name}-{safe_name(site)}{mark}"
    return Tracked(problem_id, name, site, problem.severity, day, subject, problem.text, now)
