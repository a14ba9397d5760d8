"""Let each step of a live run reuse the memory of the steps before it. A large lot's take 250 MB each."""

import ctypes
import gc
import platform
from collections.abc import Callable
from functools import wraps
from typing import Any

import pyarrow as pa
from prefect.context import TaskRunContext

_M_ARENA_MAX = -8  # from glibc's malloc.h


def prepare_heap() -> None:
    """Call this once the libraries are loaded, and before any step's thread starts."""
    gc.freeze()  # their million objects are not garbage, and would make each collection slow
    if platform.libc_ver()[0] == "glibc":  # which would give each thread a heap that no other can use
        ctypes.CDLL(None).mallopt(_M_ARENA_MAX, 1)


def freeing_garbage(step: Callable[..., Any]) -> Callable[..., Any]:
    """Collect after a step. Python counts objects, and not their size, so it would wait far longer."""

    @wraps(step)
    def run(*args: Any, **kwargs: Any) -> Any:
        result = step(*args, **kwargs)
        if TaskRunContext.get():  # a caller of the bare function may have a far larger heap to walk
            gc.collect()
            pa.system_memory_pool().release_unused()  # which trims the whole heap
        return result

    return run
