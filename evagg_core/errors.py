"""The failures that evagg explains to a person. Each message names the cause and the cure."""


class EvaggError(Exception):
    """Something failed that is not the caller's input. The command line exits 1."""


class InputError(EvaggError):
    """A file, setting, flag or date cannot be used. The command line exits 2."""


class SolverError(EvaggError):
    """HiGHS gave no answer, or one that breaks the constraints."""


class StoreError(EvaggError):
    """The store cannot be read or written. What it held before is intact."""
