"""A pool of worker processes that are forked from one that has already imported the libraries."""

import multiprocessing
import signal
from multiprocessing import forkserver
from typing import Any, Self

from prefect.task_runners import ProcessPoolTaskRunner


def warm_up(module: str) -> None:
    """Start importing `module` in the process that workers are forked from, and return at once."""
    forkserver.set_forkserver_preload([module])
    forkserver.ensure_running()


def _leave_ctrl_c_to_parent() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # sent back as a task's result, it would hang the pool


class WarmPool(ProcessPoolTaskRunner):
    _executor: Any

    def __init__(self, max_workers: int) -> None:
        super().__init__(max_workers, initializer=_leave_ctrl_c_to_parent)

    def __enter__(self) -> Self:
        super().__enter__()
        # Prefect offers no choice but to spawn. The executor starts no process until it has work.
        self._executor._mp_context = multiprocessing.get_context("forkserver")
        return self

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if error and not isinstance(error, Exception):  # told to stop; a write is whole or absent
            for worker in list(self._executor._processes.values()):
                worker.kill()
        super().__exit__(kind, error, traceback)
