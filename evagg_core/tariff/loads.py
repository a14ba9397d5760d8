"""Read a load file as its owner describes it."""

from pathlib import Path

from evagg_core.files.load import Load
from evagg_core.files.load_columns import Choices
from evagg_core.files.load_file import read_load_file
from evagg_core.settings.load_layout import LoadLayout


def read_load(
    path: Path, zone: str, layout: LoadLayout | None = None, *, setting: str | None = "building_load_layout"
) -> tuple[Load, list[str]]:
    """Return the load, and notes for its owner. Messages name `setting`, or with None the flags."""
    return read_load_file(path, zone, Choices(setting, **dict(layout or {})))
