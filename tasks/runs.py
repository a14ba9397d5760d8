"""Begin a live flow's run, and read its outcome from the states of its tasks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, cast

from prefect import allow_failure, get_run_logger
from prefect.futures import PrefectFuture
from prefect.runtime import flow_run
from prefect.states import Completed, get_state_exception

from evagg_core.clock import Clock, eastern_text, parse_moment
from evagg_core.errors import EvaggError, InputError, explain
from evagg_core.live.health.heartbeats import Step
from evagg_core.live.run import LiveRun, ReplayClock, check_replay
from evagg_core.store import Store
from tasks.artifacts import publish, publish_status, tag_run
from tasks.settings import run_settings

Future = PrefectFuture[Any]
Steps = Sequence[tuple[Step, Mapping[str, Future]]]  # each step's tasks, by site
Results = dict[str, list[Any]]


class StepsFailedError(EvaggError):
    """Some steps of a run failed. The others went ahead, and `results` holds what they stored."""

    def __init__(self, message: str, results: Results, is_bad_input: bool) -> None:
        super().__init__(message, results, is_bad_input)
        self.results, self.is_bad_input = results, is_bad_input

    def __str__(self) -> str:
        return str(self.args[0])


def run_name(flow: str) -> Callable[[], str]:
    def name() -> str:
        if (now := flow_run.parameters.get("now")) is None:
            return f"{flow} {eastern_text(flow_run.scheduled_start_time)}"
        is_zoned = isinstance(now, datetime) and now.tzinfo is not None
        return f"{flow} {eastern_text(now) if is_zoned else now}, replayed"

    return name


def begin(
    now: datetime | None, config: str | None, overrides: dict[str, Any] | None, every: timedelta | None = None
) -> LiveRun:
    """A run that is later than the time between runs, `every`, stands in for the latest one that is due."""
    settings = whole = run_settings(config, overrides, is_live=now is None)
    if overrides and "site" in overrides:
        whole = run_settings(config, overrides | {"site": None}, is_live=now is None)
    if now is None:
        # A run that someone starts ahead of its schedule is due now.
        started_at = datetime.now(UTC)
        late = timedelta(seconds=max(0, started_at.timestamp() - flow_run.scheduled_start_time.timestamp()))
        run = LiveRun(settings, Clock(), started_at - (late % every if every else late), whole)
    else:
        moment = parse_moment(now.isoformat(), "now")
        check_replay(Store(settings.store), moment)
        run = LiveRun(settings, ReplayClock(moment), whole=whole)
    run.store.flow_run_id = flow_run.id
    return run


def ended(*futures: Future) -> list[Any]:
    """For `wait_for`: wait until these tasks end, well or badly. A step works from whatever is stored."""
    return [allow_failure(future) for future in futures]


def tasks_of(steps: Steps) -> list[Future]:
    return [future for _, futures in steps for future in futures.values()]


def errors_of(steps: Steps) -> dict[tuple[str, Step], str]:
    """Wait for the steps, and return why each failed; an empty text if it did not."""
    errors: dict[tuple[str, Step], str] = {(site, step): "" for step, sites in steps for site in sites}
    return errors | {(site, step): explain(error) for site, step, error in _failures(steps)}


def notes_of(run: LiveRun, steps: Steps) -> list[str]:
    unfetched = [explain(error) for _, step, error in _failures(steps) if step == "fetch"]
    return list(dict.fromkeys([*(f"{why} This run uses stored prices." for why in unfetched), *run.notes]))


def conclude(run: LiveRun, steps: Steps) -> Results:
    """Publish the run's artifacts and return their rows, in a state named for how it went.

    Raise if a step failed, but for a fetch.
    """
    results: Results = {"plans": [], "bids": [], "settlements": []}
    for step, futures in steps:
        for future in futures.values():
            if future.state.is_completed() and (rows := future.result()) is not None:
                results[{"plan": "plans", "bid": "bids"}.get(step, "settlements")] += publish(run, step, rows)
    if not run.is_replay:
        try:
            tag_run(run)
            if "bid" in dict(steps):
                publish_status(run)
        except Exception:  # these only show what is stored, so the run's own outcome stands
            get_run_logger().exception("Prefect was not told the sites' status.")
    told = errors_of(steps).values()
    results["notes"] = notes_of(run, steps) + [
        f"{row.problem} at {row.site}: {row.text}" if row.site else f"{row.problem}: {row.text}"
        for row in run.problems
        if row.text not in told
    ]
    for note in results["notes"]:
        get_run_logger().info("%s", note)
    if failures := [failure for failure in _failures(steps) if failure[1] != "fetch"]:
        lines = [
            f"{site}: {explain(error)}" if site and len(run.sites) > 1 else explain(error)
            for site, _, error in failures
        ]
        is_bad_input = all(isinstance(error, InputError) for *_, error in failures)
        raise StepsFailedError("\n".join(dict.fromkeys(lines)), results, is_bad_input)
    if run.state == "Completed":
        return results
    # The run did all that it could, so it raises nothing, and Prefect hands its caller the results.
    return cast(Results, Completed(name=run.state, message=" ".join(results["notes"]), data=results))


def _failures(steps: Steps) -> Iterator[tuple[str, Step, BaseException]]:
    for step, futures in steps:
        for site, future in futures.items():
            future.wait()
            if not future.state.is_completed():
                yield site, step, get_state_exception(future.state)  # type: ignore[misc]
