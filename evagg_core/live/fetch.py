"""Refresh several sites' market data, so that one site's bad node does not starve the others."""

from collections.abc import Callable, Sequence
from contextlib import suppress

from evagg_core.errors import InputError
from evagg_core.pjm.client import KeyRefusedError
from evagg_core.pjm.ingest import Fetched


def refresh_each(nodes: Sequence[str], refresh: Callable[[Sequence[str]], Fetched]) -> Fetched:
    """Refresh all nodes at once. If PJM lacks one, refresh the rest singly before saying so."""
    nodes = list(dict.fromkeys(nodes))
    try:
        return refresh(nodes)
    except KeyRefusedError:
        raise
    except InputError:
        for node in nodes if len(nodes) > 1 else ():
            with suppress(InputError):
                refresh([node])
        raise
