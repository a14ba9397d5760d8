"""Describe every setting from its declaration: as a file to fill in, and as a page of the docs.

`python -m evagg_core.settings.reference > docs/settings.md` brings the page up to date.
"""

import json
import textwrap
from pathlib import Path

from pydantic.fields import FieldInfo

from evagg_core.settings.base import CONFIG_NAME, PREFIX
from evagg_core.settings.chargers import GatewaySettings
from evagg_core.settings.ingest import IngestSettings
from evagg_core.settings.load import SiteOptions
from evagg_core.settings.operations import OperationSettings
from evagg_core.text import markdown_table

_GROUPS = {
    "Running": OperationSettings.model_fields,
    "Data Miner": IngestSettings.model_fields,
    "Charger gateway": GatewaySettings.model_fields,
    "Each site": SiteOptions.model_fields,
}
_BOUNDS = {"ge": "at least", "gt": "above", "le": "at most", "lt": "below"}
_SITES = """\
[[sites]]
name = "north"
node = "COMED"
fleet = "north.csv"

[[sites]]
name = "south"
node = "PECO"
fleet = "south.csv"
"""
_INTRODUCTION = f"""\
# Settings

Settings come from `{CONFIG_NAME}` in the current folder (or the file that `{PREFIX}CONFIG` names), then from
variables such as `{PREFIX}GATE_MINUTES`, then from flags. The later wins. `evagg init` writes a short file,
and `evagg init --all` prints every setting. Paths in the file, and default paths, start from its folder.
The Data Miner key is not a setting: it is read from `PJM_API_KEY` alone.

With no `[[sites]]` there is one site, named `default`. A site takes the file's top-level values, and may
change any setting under [Each site](#each-site). A variable or a flag changes every site.

```toml
{_SITES}```
"""


def commented_settings() -> str:
    """Return a settings file in which every setting is commented out."""
    lines = [
        f"# Commented settings are at their defaults. A variable such as {PREFIX}NODE outranks this file.",
        "# The Data Miner key does not go here: set PJM_API_KEY.",
    ]
    for title, fields in _GROUPS.items():
        lines += ["", f"# ---- {title} ----"]
        for name, field in fields.items():
            about = textwrap.wrap(_meaning(field), 108, initial_indent="# ", subsequent_indent="# ")
            lines += ["", *about, f"#{name} = {_default(field)}".rstrip()]
    lines += [
        "",
        "# ---- Several sites ----",
        "",
        '# Each may change any setting under "Each site". Keep them last.',
    ]
    return "\n".join([*lines, *(f"#{line}" if line else "" for line in _SITES.splitlines()), ""])


def settings_page() -> str:
    lines = [_INTRODUCTION]
    for title, fields in _GROUPS.items():
        rows = [
            [
                f"`{name}`",
                f"`{_default(field)}`" if _default(field) else "unset",
                _range(field),
                _meaning(field),
            ]
            for name, field in fields.items()
        ]
        lines += [f"## {title}", "", markdown_table(["Setting", "Default", "Range", "Meaning"], rows)]
    return "\n".join([*lines, "This page is written by `python -m evagg_core.settings.reference`.", ""])


def _meaning(field: FieldInfo) -> str:
    return " ".join((field.description or "").split())


def _default(field: FieldInfo) -> str:
    value = field.get_default(call_default_factory=True)
    return "" if value is None else json.dumps(str(value) if isinstance(value, Path) else value)


def _range(field: FieldInfo) -> str:
    bounds = (
        (words, getattr(rule, kind, None)) for rule in field.metadata for kind, words in _BOUNDS.items()
    )
    return ", ".join(f"{words} {limit:g}" for words, limit in bounds if limit is not None)


if __name__ == "__main__":
    print(settings_page(), end="")
