"""Copy what a live run reads, so that it can be tried with no trace."""

import shutil
from pathlib import Path

from evagg_core.errors import EvaggError
from evagg_core.settings import Settings
from evagg_core.store import Store, layout, tables
from evagg_core.store.tables.operations import HEARTBEATS
from evagg_core.store.tables.setup import LIVE


def copy_for_dry_run(settings: Settings, folder: Path) -> dict[str, str]:
    """Return the settings that point at the copies. With no heartbeats, the store can be replayed."""
    store, root = Store(settings.store), folder / "store"
    store.recover()
    paths = [
        path for t in tables.ALL if t is not HEARTBEATS for path in layout.files(store.root, t, {"run": LIVE})
    ]
    try:
        for path in [*paths, *store.root.glob("format.json")]:
            copy = root / path.relative_to(store.root)
            copy.parent.mkdir(parents=True, exist_ok=True)
            try:
                copy.hardlink_to(path)  # a write replaces a file, and so leaves the original alone
            except OSError:
                shutil.copyfile(path, copy)
        if settings.inbox.is_dir():
            shutil.copytree(settings.inbox, folder / "inbox")
    except OSError as error:
        raise EvaggError(
            f"Cannot copy the store for a dry run: {error}. Point TMPDIR at a larger disk."
        ) from error
    return {name: str(folder / name) for name in ("store", "inbox", "outbox")}
