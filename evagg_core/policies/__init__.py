"""Policies by name: the four built in, and those that other packages add as entry points."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points

from evagg_core.errors import InputError
from evagg_core.policies.adaptive import Adaptive
from evagg_core.policies.base import Base
from evagg_core.policies.hindsight import Hindsight
from evagg_core.policies.paper import Paper
from evagg_core.policies.policy import Policy
from evagg_core.settings import SiteSettings

_GROUP = "evagg.policies"
_BUILT_IN = {"adaptive": Adaptive, "paper": Paper, "base": Base, "hindsight": Hindsight}


def policy_of(settings: SiteSettings) -> Policy:
    return (_BUILT_IN.get(settings.policy) or _installed(settings.policy))(settings)


def is_built_in(name: str) -> bool:
    return name in _BUILT_IN


@cache
def _entry_point(name: str) -> EntryPoint:
    offered = entry_points(group=_GROUP)
    if name not in offered.names:
        names = ", ".join([*_BUILT_IN, *sorted(offered.names - set(_BUILT_IN))])
        raise InputError(f"There is no policy {name!r}. Choose from {names}, or install its package.")
    return offered[name]


def _installed(name: str) -> type[Policy]:
    """Look the class up each time, as a notebook may have reloaded its module."""
    entry_point = _entry_point(name)
    try:
        found = entry_point.load()
    except Exception as error:
        raise InputError(f"The policy {name} does not load ({error!r}). Mend its package.") from error
    if not (isinstance(found, type) and issubclass(found, Policy)):
        raise InputError(f"The policy {name} is not a subclass of evagg_core.Policy. Mend its package.")
    return found
