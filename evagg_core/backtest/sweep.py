"""A sweep: the same backtest for each combination of some settings' values."""

import difflib
import tomllib
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from evagg_core.errors import InputError
from evagg_core.settings import Settings, Site
from evagg_core.settings.base import CONFIG_NAME, build
from evagg_core.settings.load import SiteOptions

Sweep = Mapping[str, Sequence[Any]]  # each setting's values; "" is its default


@dataclass(frozen=True)
class Variant:
    """The sites under one combination of values, and a label for each of the values that vary."""

    sites: Sequence[Site]
    varied: Mapping[str, str]


def parse_sweep(assignments: Sequence[str]) -> dict[str, list[str]]:
    """Gather the values of `--set NAME=VALUE` by name."""
    sweep: dict[str, list[str]] = {}
    for assignment in assignments:
        name, equals, value = (part.strip() for part in assignment.partition("="))
        if not (name and equals):
            raise InputError(f"--set {assignment!r} is not NAME=VALUE. Write it like --set seed=2.")
        sweep.setdefault(name, []).append(value)
    return sweep


def load_sweep(
    load: Callable[[dict[str, Any]], Settings], overrides: Mapping[str, Any], sweep: Sweep
) -> tuple[Settings, list[Variant]]:
    """Return the settings that all variants share, and the variants. `load` reads settings with overrides."""
    for name, values in sweep.items():
        _check(name, values)
    choices = {name: list(dict(zip(map(str, own), own, strict=True)).values()) for name, own in sweep.items()}
    variants = []
    for values in product(*choices.values()):
        chosen = dict(zip(choices, values, strict=True))
        given = {name: _read(value) for name, value in chosen.items() if value != ""}
        settings, unset = load({**overrides, **given}), chosen.keys() - given.keys()
        sites = [build(Site, {n: value for n, value in site if n not in unset}) for site in settings.sites]
        varied = {name: _label(name, chosen[name], own) for name, own in choices.items() if len(own) > 1}
        variants.append(Variant(sites, varied))
    return settings, variants


def _check(name: str, values: Sequence[Any]) -> None:
    if name not in SiteOptions.model_fields:
        close = difflib.get_close_matches(name, SiteOptions.model_fields, n=1, cutoff=0.75)
        cure = f"Did you mean {close[0]}?" if close else f"Any other setting goes in {CONFIG_NAME}."
        raise InputError(f"--set takes a site's settings, and {name} is not one. {cure}")
    if not values:
        raise InputError(f"The sweep has no value for {name}. Give it one, or leave it out.")


def _read(value: Any) -> Any:
    """Lists and tables are written as in the settings file. The settings themselves read any other text."""
    if isinstance(value, str) and value.startswith(("[", "{")):
        with suppress(tomllib.TOMLDecodeError):
            return tomllib.loads(f"value = {value}")["value"]
    return value


def _label(name: str, value: Any, among: Sequence[Any]) -> str:
    """A file goes by its stem, if that tells it from the others."""
    is_file = SiteOptions.model_fields[name].annotation == Path | None
    if is_file and len({Path(each).stem for each in among}) == len(among):
        value = Path(value).stem
    return str(value) or "default"
