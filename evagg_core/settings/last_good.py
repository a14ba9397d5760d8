"""The last sound settings file, on which live operation goes on while an edit has broken the real one."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from evagg_core.disk import write_atomically
from evagg_core.errors import InputError
from evagg_core.settings.load import Settings, config_path, load_settings
from evagg_core.text import digest


def live_settings(config: str | None = None, overrides: Mapping[str, Any] | None = None) -> Settings:
    """Return the settings in force or, if their file is at fault, the last good ones with that `fault`."""
    try:
        return load_settings(config, overrides)
    except InputError as error:
        if (path := config_path(config)) and not _is_sound(path):
            for copy in sorted(filter(os.path.isfile, _copies(path)), key=os.path.getmtime, reverse=True):
                with suppress(InputError, OSError):
                    kept = load_settings(path, overrides, copy.read_bytes())
                    fault = f"{error} Until then, evagg runs on the last good settings, which are in {copy}."
                    return kept.model_copy(update={"fault": fault})
        raise


def keep_settings(config: str | None = None) -> None:
    """Copy the settings file, if it is sound, to the first place that can be written."""
    if (path := config_path(config)) is None:
        return
    for copy in _copies(path):
        with suppress(OSError):
            content = path.read_bytes()
            if not (copy.exists() and copy.read_bytes() == content) and _is_sound(path, content):
                copy.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
                # It may hold secrets, so others may read it only if all may read the file.
                write_atomically(copy, content, 0o666 if path.stat().st_mode & 0o004 else 0o600)
            return


def is_new(path: Path) -> bool:
    """Say whether no live run has used this settings file."""
    return not any(map(os.path.exists, _copies(path)))


def _copies(path: Path) -> list[Path]:
    """Return the places for a copy. Neither is in the store, as a broken file does not say where that is."""
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    return [path.with_name(f".{path.name}.last-good"), home / f"evagg-{digest(path)}.last-good"]


def _is_sound(path: Path, content: bytes | None = None) -> bool:
    try:
        load_settings(path, None, content)
    except InputError:
        return False
    return True
