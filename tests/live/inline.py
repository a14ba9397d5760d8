"""Run a live flow's own body on a set clock, with each task done as it is submitted and no Prefect server.

A year of runs would spend most of its time in Prefect. `test_graph.py` and `test_serve.py` do use it.
"""

import importlib
from contextlib import ExitStack
from dataclasses import dataclass
from unittest.mock import patch

from prefect import Task

from evagg_core.live.run import LiveRun
from tasks import live, runs


@dataclass
class Outcome:
    failures: list  # each site and error, but for a fetch's
    notes: list
    state: str
    events: list  # each one's name, resource and payload


class _Done:
    """A future and its state."""

    def __init__(self, task, *arguments, wait_for=(), **options):
        self.state, self.error, self._result = self, None, None
        try:
            self._result = task.fn(*arguments, **options)
        except Exception as error:
            self.error = error

    def wait(self):
        pass

    def is_completed(self):
        return self.error is None

    def result(self):
        return self._result


def run_inline(flow, settings, clock, due=None):
    module, outcomes, events = importlib.import_module(f"flows.{flow}"), [], []

    def conclude(run, steps):
        failures = [(site, error) for site, step, error in runs._failures(steps) if step != "fetch"]
        outcomes.append(
            Outcome(failures, runs.notes_of(run, steps), "Failed" if failures else run.state, events)
        )

    with ExitStack() as stack:
        for owner, name, stand_in in (
            (Task, "submit", lambda *arguments, **options: _Done(*arguments, **options)),
            (Task, "__call__", lambda task, *arguments, wait_for: task.fn(*arguments)),
            (runs, "get_state_exception", lambda state: state.error),
            (live, "emit_event", lambda name, resource, payload: events.append((name, resource, payload))),
            (module, "begin", lambda *_: LiveRun(settings, clock, due)),
            (module, "conclude", conclude),
        ):
            stack.enter_context(patch.object(owner, name, stand_in))
        getattr(module, flow).fn()
    return outcomes[0]
