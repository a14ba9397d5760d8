"""A pool of worker processes that are forked from one that has already imported the libraries."""

import multiprocessing
from multiprocessing import forkserver
from typing import Any, Self

from prefect.task_runners import ProcessPoolTaskRunner


def warm_up(module: str) -> None:
    """Start importing `module` in the process that workers are forked from, and return at once."""
    forkserver.set_forkserver_preload([module])
    forkserver.ensure_running()


class WarmPool(ProcessPoolTaskRunner):
    def __enter__(self) -> Self:
        super().__enter__()
        # Prefect offers no choice but to spawn. The executor starts no process until it has work.
        executor: Any = self._executor
        executor._mp_context = multiprocessing.get_context("forkserver")
        return self
