"""The settings of a flow run."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from prefect.context import FlowRunContext
from prefect.runtime import deployment
from prefect.variables import Variable
from pydantic import BaseModel, SecretStr

from evagg_core.errors import InputError
from evagg_core.live.health.heartbeats import has_run_live
from evagg_core.settings import Settings, load_settings
from evagg_core.settings.base import CONFIG_NAME, PREFIX
from evagg_core.settings.last_good import keep_settings, live_settings
from evagg_core.store import Store
from evagg_core.store.layout import safe_name


def run_settings(config: str | None, overrides: Mapping[str, Any] | None, is_live: bool = False) -> Settings:
    """Return the settings for a flow's parameters. A live run keeps good ones, and falls back on them.

    Whoever can reach a Prefect server can set a deployment run's parameters. So these may change how evagg
    decides, but no address, secret, folder or file: those stay as the machine that runs it has them.
    """
    load = live_settings if is_live else load_settings
    asked = load(config, overrides)
    context = FlowRunContext.get()
    if context and context.flow_run and context.flow_run.deployment_id:
        own = load()
        own_files = {place for site in own.sites for place in _places(site)}
        changed = set(_places(asked)) ^ set(_places(own))
        changed |= {place for site in asked.sites for place in _places(site)} - own_files
        if names := sorted({name for name, _ in changed}):
            raise InputError(
                f"A deployment run's parameters may not change {', '.join(names)}. Set that where the run "
                f"starts: in {CONFIG_NAME}, the file that {PREFIX}CONFIG names, or an {PREFIX} variable."
            )
        # Deployments made from prefect.yaml know no store, and take the first that is in live use.
        store, name = Store(own.store), str(deployment.name)
        if not check_store(store, name) and has_run_live(store):
            claim_store(store, name)
    if is_live:
        keep_settings(config)
    return asked


def claim_store(store: Store, deployments: str) -> None:
    """Tell the Prefect server which store the deployments of this name run on."""
    Variable.set(_store_variable(deployments), store.identify(), overwrite=True)


def check_store(store: Store, deployments: str) -> bool:
    """Raise if the deployments of this name run on another store. Return whether they have claimed one."""
    claimed = Variable.get(variable := _store_variable(deployments))
    if claimed not in (None, store.id):
        raise InputError(
            f"{store.root} is not the store that the deployments named {deployments} run on, so nothing was "
            f"done. Check {PREFIX}CONFIG, and that the store's volume is mounted. To change stores on "
            f"purpose, run `prefect variable unset {variable}`, then `evagg deploy`."
        )
    return claimed is not None


def _store_variable(deployments: str) -> str:
    return f"evagg-store-{safe_name(deployments)}"


def _places(settings: BaseModel) -> Iterator[tuple[str, object]]:
    """Yield each path, secret and address. They are told by kind, so that a new setting is guarded too."""
    for name, value in settings:
        if isinstance(value, Path):
            yield name, value.resolve()
        elif isinstance(value, SecretStr) or (value and name.endswith(("_url", "_address", "export_to"))):
            yield name, value
