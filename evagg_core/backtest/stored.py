"""The runs in a store: which there are, how they differ, and deleting them."""

import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from evagg_core.backtest.assumed import driver_input
from evagg_core.backtest.stale import MarketDigests
from evagg_core.books.configs import stored_config
from evagg_core.clock import is_working_day
from evagg_core.day.site import SiteConfig
from evagg_core.errors import InputError
from evagg_core.store import Store, tables
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.results import DAYS
from evagg_core.store.tables.retail import BUILDING_LOADS
from evagg_core.store.tables.setup import LIVE, RUNS
from evagg_core.tariff import Tariff
from evagg_core.text import digest

Values = dict[str, list[Any]]  # each setting's distinct values, over a run's sites and days


def in_order(names: Iterable[str]) -> list[str]:
    return sorted(set(names), key=lambda name: (name != LIVE, name))


def list_runs(store: Store) -> list[dict[str, Any]]:
    """Describe each stored run, the live one first."""
    asked = store.read(RUNS)
    plans = store.read(PLANS, columns=["run", "site", "operating_day", "config_id"])
    runs, settings, prices = [], [], MarketDigests(store)
    for name in in_order([*asked["run"], *plans["run"]]):
        own, own_plans = asked[asked["run"] == name], plans[plans["run"] == name]
        days, both = store.read(DAYS, run=name), pd.concat([own, own_plans])
        configs = configs_of(store, name, both, days)
        dates = [*own["first_day"], *own["last_day"], *own_plans["operating_day"]]
        missing = own["working_days"].sum() - sum(map(is_working_day, days["operating_day"]))
        runs.append(
            {
                "run": name,
                "sites": sorted(set(both["site"])),
                "first_day": str(min(dates)),
                "last_day": str(max(dates)),
                "days": days["operating_day"].nunique(),
                "is_finished": bool(len(own) and len(days) and missing <= 0),
                "is_stale": prices.is_stale(name, configs),
            }
        )
        settings.append(used_settings(store, name, both, days, configs))
    return [run | {"differs_in": own} for run, own in zip(runs, differences(settings), strict=True)]


def delete_runs(store: Store, names: Sequence[str]) -> None:
    """Remove these backtests' rows, or none if any name is wrong. Shared configs and fleets stay."""
    if LIVE in names:
        raise InputError("The live run cannot be deleted: it is the record of real bids. Name a backtest.")
    if missing := [name for name in names if not store.files_of(tables.ALL, "run", name)]:
        raise InputError(f"There is no run {missing[0]!r}. `evagg runs` lists them.")
    for name in names:
        store.drop(tables.ALL, "run", name)


def configs_of(store: Store, run: str, *frames: pd.DataFrame) -> dict[str, SiteConfig]:
    """Return the configs that rows with a `site` and a `config_id` name."""
    sites = {
        name: site for rows in frames for name, site in zip(rows["config_id"], rows["site"], strict=True)
    }
    return {config_id: stored_config(store, run, site, config_id) for config_id, site in sites.items()}


def used_settings(
    store: Store, run: str, plans: pd.DataFrame, days: pd.DataFrame, configs: Mapping[str, SiteConfig]
) -> Values:
    """Return the settings that a run used. No file's name is stored, so each goes by its contents."""
    values = Values()
    for config in configs.values():
        files = {"fleet": config.fleet.fleet_id, "tariff": rate_name(config.tariff) or None}
        for name, value in (config.settings.model_dump(mode="json") | files).items():
            if value not in values.setdefault(name, []):
                values[name].append(value)
    if used := driver_input(days, configs):
        values["driver_input"] = used.split(", ")
    building_kw = store.read(BUILDING_LOADS, columns=["power_kw"], run=run, site=list(set(plans["site"])))
    mean = f"mean {building_kw['power_kw'].mean():,.1f} kW" if len(building_kw) else None
    return values | {"building_load": [mean]}


def rate_name(tariff: Tariff) -> str:
    return " ".join([tariff.name, *(f"#{digest(text)[:6]}" for text in tariff.id_texts)]).strip()


def differences(runs: Sequence[Values]) -> list[Values]:
    """Keep, of each run's settings, those that are not the same in all the runs."""
    return [
        {name: own for name, own in run.items() if any(other[name] != own for other in runs)} for run in runs
    ]


def settings_texts(values: Mapping[str, Sequence[Any]]) -> list[str]:
    def text(value: Any) -> str:
        return "unset" if value is None else value if isinstance(value, str) else json.dumps(value)

    return [
        f"{name} = {' / '.join(map(text, own[:3]))}{' / ...' if len(own) > 3 else ''}"
        for name, own in values.items()
    ]
