"""Policies by name: the four built in, other packages' entry points, and classes that a caller gives."""

from collections.abc import Iterator
from contextlib import contextmanager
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
_given: dict[str, type[Policy]] = {}


def policy_of(settings: SiteSettings) -> Policy:
    name = settings.policy
    return (_BUILT_IN.get(name) or _given.get(name) or _installed(name))(settings)


@contextmanager
def named(policy: object) -> Iterator[str]:
    """Yield a class's name, and meanwhile let the `policy` setting take it."""
    if not (isinstance(policy, type) and issubclass(policy, Policy)):
        raise InputError(f"{policy!r} is not a subclass of evagg_core.Policy. Pass the class itself.")
    name = policy.__name__
    if name in _BUILT_IN or name in _given:
        raise InputError(f"Two policies are named {name}. Give each once, under its own __name__.")
    _given[name] = policy
    try:
        yield name
    finally:
        del _given[name]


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
