"""Policies by name: the four built in, and those that other packages add as entry points."""

from functools import cache
from importlib.metadata import entry_points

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


@cache
def _installed(name: str) -> type[Policy]:
    offered = entry_points(group=_GROUP)
    if name not in offered.names:
        names = ", ".join([*_BUILT_IN, *sorted(offered.names - set(_BUILT_IN))])
        raise InputError(f"There is no policy {name!r}. Choose from {names}, or install its package.")
    try:
        found = offered[name].load()
    except Exception as error:
        raise InputError(f"The policy {name} does not load ({error!r}). Mend its package.") from error
    if not (isinstance(found, type) and issubclass(found, Policy)):
        raise InputError(f"The policy {name} is not a subclass of evagg_core.Policy. Mend its package.")
    return found
