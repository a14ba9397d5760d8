"""Merge the settings file, the environment and flags, and explain what is wrong with them."""

import difflib
import os
import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, Self

from pydantic import Field, model_validator
from pydantic_settings import BaseSettings, EnvSettingsSource, SettingsConfigDict, SettingsError

from evagg_core.errors import InputError
from evagg_core.settings.base import CONFIG_NAME, PREFIX, build
from evagg_core.settings.chargers import GatewaySettings
from evagg_core.settings.ingest import IngestSettings
from evagg_core.settings.load_layout import LoadLayout
from evagg_core.settings.operations import OperationSettings
from evagg_core.settings.parts import Parts, parts_of
from evagg_core.settings.site import SiteSettings


class SiteOptions(SiteSettings):
    """All that can be set for a site, with the files that it reads."""

    fleet: Path | None = None
    """The fleet file. Unset, backtests and replays have the paper's 200 cars, and a live site has none."""

    tariff: Path | None = None
    """A [retail rate](tariffs.md). With it, energy is billed at retail, and charging is managed every day."""

    building_load: Path | None = None
    """A load file of everything else behind the same meter. It needs a tariff."""

    building_load_layout: LoadLayout | None = None
    """That file's `column`, `unit`, `year` and `timezone`, [if evagg asks](tariffs.md#loads)."""


class Site(SiteOptions):
    """One site of the settings file, under its name."""

    name: str = Field("default", min_length=1)

    @property
    def settings(self) -> SiteSettings:
        return SiteSettings(**self.model_dump(include=set(SiteSettings.model_fields)))

    @property
    def parts(self) -> Parts:
        return parts_of(self, self.tariff)

    @model_validator(mode="after")
    def _retail_settings_have_a_tariff(self) -> Self:
        for name in ("building_load", "hourly_supply", "capacity_usd_kw_year"):
            if getattr(self, name) and not self.tariff:
                raise ValueError(f"{name} needs a tariff, as only a retail bill counts it")
        return self


class Settings(GatewaySettings, IngestSettings, OperationSettings):
    """Every setting in force."""

    sites: tuple[Site, ...]
    fault: str = ""  # what is wrong with the file, when these are the last good settings

    @property
    def pools(self) -> dict[str, list[Site]]:
        """The sites that bid together, under the pool's name; a site on its own is under its own."""
        pools: dict[str, list[Site]] = {}
        for site in self.sites:
            pools.setdefault(site.pool or site.name, []).append(site)
        return pools

    @property
    def nodes(self) -> list[str]:
        return list(dict.fromkeys(site.node for site in self.sites if site.parts.needs_market))

    @property
    def needs_system_load(self) -> bool:
        return any(site.parts.needs_system_load for site in self.sites)

    @property
    def needs_pjm(self) -> bool:
        """Whether any site needs PJM's data, and so a key."""
        return bool(self.nodes) or self.needs_system_load


class _Variables(BaseSettings, SiteOptions, GatewaySettings, IngestSettings, OperationSettings):
    """All that a user can set. It tells pydantic-settings which variables hold JSON."""

    model_config = SettingsConfigDict()


_NAMES = _Variables.model_fields
_PATHS = {name for name, field in _NAMES.items() if field.annotation in (Path, Path | None)}


def config_path(config: str | Path | None = None) -> Path | None:
    """Return the settings file in force, if there is one."""
    if named := config or os.environ.get("EVAGG_CONFIG"):
        return Path(named).expanduser().absolute()
    return Path(CONFIG_NAME).absolute() if Path(CONFIG_NAME).exists() else None


def load_settings(
    config: str | Path | None = None, overrides: Mapping[str, Any] | None = None, content: bytes | None = None
) -> Settings:
    """Return the settings in force. `overrides` are flags; its `site` keeps those sites and their pools.

    `content` is read in place of the file's own.
    """
    flags = {name: value for name, value in (overrides or {}).items() if value is not None}
    chosen = flags.pop("site", None)
    _refuse_unknown(flags, _NAMES, "the overrides")
    path = config_path(config)
    top, tables = _read_file(path, content) if path else ({}, [])
    stronger = _anchor(_read_variables() | flags, Path.cwd())

    sites = []
    for table in tables or [{}]:
        merged = top | table | stronger
        sites.append(build(Site, {name: merged[name] for name in merged if name in Site.model_fields}))
    names = [site.name for site in sites]
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise InputError(f"{path}: two sites are named {repeated[0]!r}. Give each [[sites]] its own name.")
    for site in (each for each in sites if each.pool):
        if site.pool in names:
            raise InputError(f"A pool and a site are both named {site.pool!r}. Rename one.")
        if any(other.gate_minutes != site.gate_minutes for other in sites if other.pool == site.pool):
            raise InputError(
                f"The sites of the pool {site.pool!r} make one offer. Give them one gate_minutes."
            )
    if chosen:
        chosen = [chosen] if isinstance(chosen, str) else chosen
        if missing := [name for name in chosen if name not in names]:
            raise InputError(f"There is no site {missing[0]!r}. Choose from: {', '.join(names)}.")
        pools = {site.pool for site in sites if site.name in chosen and site.pool}
        sites = [site for site in sites if site.name in chosen or site.pool in pools]

    # Default folders sit beside the settings file, so a service finds them from any directory.
    defaults = {name: field.default for name, field in Settings.model_fields.items() if name in _PATHS}
    merged = _anchor(defaults, path.parent if path else Path.cwd()) | top | stronger
    shared = {name: merged[name] for name in merged if name not in SiteOptions.model_fields}
    return build(Settings, shared | {"sites": sites})


def _read_file(path: Path, content: bytes | None) -> tuple[dict[str, Any], list[dict[str, Any]]]:
    try:
        raw = path.read_bytes() if content is None else content
        top = tomllib.loads(raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. `evagg init` writes one.") from None
    except ValueError as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}. Mend that line.") from None
    tables = top.pop("sites", [])
    if not isinstance(tables, list) or not all(isinstance(table, dict) for table in tables):
        raise InputError(f"{path}: write each site as a [[sites]] table with a name, node and fleet.")
    _refuse_unknown(top, _NAMES, str(path))
    for table in tables:
        _refuse_unknown(table, Site.model_fields, f"a [[sites]] table of {path}")
    return _anchor(top, path.parent), [_anchor(table, path.parent) for table in tables]


def _read_variables() -> dict[str, Any]:
    known = [PREFIX + name.upper() for name in (*_NAMES, "config")]
    _refuse_unknown((name for name in os.environ if name.startswith(PREFIX)), known, "the environment")
    try:
        return EnvSettingsSource(_Variables, env_prefix=PREFIX, env_ignore_empty=True)()
    except SettingsError as error:
        raise InputError(f"An {PREFIX} variable is malformed ({error}). Write its value as JSON.") from None


def _anchor(values: dict[str, Any], folder: Path) -> dict[str, Any]:
    paths = {
        name: value for name, value in values.items() if name in _PATHS and isinstance(value, str | Path)
    }
    for name, value in paths.items():
        if scheme := re.match(r"([a-zA-Z][\w+.-]+:)/", str(value)):  # the rest may hold a password
            raise InputError(
                f"{name} starts with {scheme[1]}//, but it must be a path on this machine. Use a local disk, "
                f"or mount a shared volume that has file locks. If a folder named {scheme[1]} has been made, "
                "move what it holds there."
            )
    return values | {name: folder / Path(value).expanduser() for name, value in paths.items()}


def _refuse_unknown(names: Iterable[str], known: Iterable[str], where: str) -> None:
    known = list(known)
    for name in names:
        if name not in known:
            close = difflib.get_close_matches(name, known, n=1)
            cure = f"Did you mean {close[0]}?" if close else "Remove it; `evagg init --all` lists them."
            raise InputError(f"Unknown setting {name} in {where}. {cure}")
