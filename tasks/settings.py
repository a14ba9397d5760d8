"""The settings of a flow run."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from prefect.context import FlowRunContext
from pydantic import BaseModel, SecretStr

from evagg_core.errors import InputError
from evagg_core.settings import Settings, load_settings
from evagg_core.settings.base import CONFIG_NAME, PREFIX


def run_settings(config: str | None, overrides: Mapping[str, Any] | None) -> Settings:
    """Return the settings for a flow's parameters.

    Whoever can reach a Prefect server can set a deployment run's parameters. So these may change how evagg
    decides, but no address, secret, folder or file: those stay as the machine that runs it has them.
    """
    asked = load_settings(config, overrides)
    context = FlowRunContext.get()
    if context and context.flow_run and context.flow_run.deployment_id:
        own = load_settings()
        own_files = {place for site in own.sites for place in _places(site)}
        changed = set(_places(asked)) ^ set(_places(own))
        changed |= {place for site in asked.sites for place in _places(site)} - own_files
        if names := sorted({name for name, _ in changed}):
            raise InputError(
                f"A deployment run's parameters may not change {', '.join(names)}. Set that where the run "
                f"starts: in {CONFIG_NAME}, the file that {PREFIX}CONFIG names, or an {PREFIX} variable."
            )
    return asked


def _places(settings: BaseModel) -> Iterator[tuple[str, object]]:
    """Yield each path, secret and address. They are told by kind, so that a new setting is guarded too."""
    for name, value in settings:
        if isinstance(value, Path):
            yield name, value.resolve()
        elif isinstance(value, SecretStr) or (value and name.endswith(("_url", "_address", "export_to"))):
            yield name, value
