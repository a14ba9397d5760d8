"""evagg's library. The names in `__all__` are public; everything else is internal."""

from importlib.metadata import version

from evagg_core.errors import EvaggError, InputError

__version__ = version("evagg")
__all__ = ["EvaggError", "InputError", "__version__"]
