"""The failures that evagg explains to a person. Each message names the cause and the cure."""

from pathlib import Path


class EvaggError(Exception):
    """Something failed that is not the caller's input. The command line exits 1."""


class InputError(EvaggError):
    """A file, setting, flag or date cannot be used. The command line exits 2."""


class SolverError(EvaggError):
    """HiGHS gave no answer, or one that breaks the constraints."""


class StoreError(EvaggError):
    """The store cannot be read or written. What it held before is intact."""


class DamagedFileError(StoreError):
    """One file of the store is not what was written."""

    def __init__(self, path: Path, cause: str) -> None:
        super().__init__(path, cause)
        self.path, self.cause = path, cause

    def __str__(self) -> str:
        return (
            f"{self.path} is damaged: {self.cause}. Restore that file from a backup, "
            "or run `evagg check --repair`."
        )


def explain(error: BaseException) -> str:
    if isinstance(error, EvaggError):
        return str(error)
    return f"Unexpected {error!r}. The log has the traceback."
