"""Keep what past days came to when they were replayed, so that each is worked out once."""

import json
from collections.abc import Callable, Hashable
from contextlib import suppress
from datetime import date

import numpy as np

from evagg_core import __version__
from evagg_core.clock import DAY
from evagg_core.day.site import SiteConfig
from evagg_core.stays.history import RECENT
from evagg_core.store import Store
from evagg_core.store.layout import safe_name
from evagg_core.store.tables.setup import LIVE
from evagg_core.text import digest

CACHE_FOLDER = ".cache"  # in the store. Nothing in it changes a result, so it can be deleted.


class Replays:
    """One site's replays. A live run also leaves them in files, for the later runs of the day."""

    def __init__(self, store: Store, config: SiteConfig) -> None:
        self._config, self._folder = config, store.root / CACHE_FOLDER / safe_name(config.site)
        self._known: dict[date, dict[Hashable, np.ndarray]] = {}

    def get(self, day: date, past: date, key: Hashable, work: Callable[[], np.ndarray]) -> np.ndarray:
        """Return the replay of `past` for deciding `day`. `key` names all that it rests on."""
        self._known.pop(day - RECENT - DAY, None)
        if key not in (known := self._known.setdefault(past, {})):
            known[key] = self._filed(day, past, key, work) if self._config.run == LIVE else work()
        return known[key]

    def _filed(self, day: date, past: date, key: Hashable, work: Callable[[], np.ndarray]) -> np.ndarray:
        # Only today and tomorrow are being decided, so the same few files serve for ever.
        path = self._folder / f"replay-{day.toordinal() % 2}-{(day - past).days}.json"
        name = digest(key, self._config.config_id, __version__)
        with suppress(OSError, ValueError, LookupError, TypeError):  # as when it is missing or half written
            return np.array(json.loads(path.read_bytes())[name], float)
        result = work()
        with suppress(OSError):
            self._folder.mkdir(parents=True, exist_ok=True)
            path.write_text(json.dumps({name: result.tolist()}))
        return result
