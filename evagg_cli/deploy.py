"""`evagg deploy`."""

import re
import shlex
from enum import StrEnum
from typing import Annotated

import typer

from evagg_cli.prefect_session import connect_prefect, is_configured
from evagg_core import EvaggError, InputError

_Flow = StrEnum("_Flow", ["ingest", "day-ahead", "hourly", "watch"])


def deploy(
    pool: Annotated[str, typer.Option(metavar="NAME", help="The work pool, made if need be.")] = "evagg",
    only: Annotated[list[_Flow] | None, typer.Option(help="Deploy only this flow. Repeatable.")] = None,
) -> None:
    """Put the flows on a work pool of the server in PREFECT_API_URL. Run it where the store is."""
    from evagg_core.clock import Clock
    from evagg_core.live.health.inputs import input_faults
    from evagg_core.settings.load import config_path, load_settings

    if not re.fullmatch(r"(?!prefect)\w[\w .-]{0,99}", pool, re.IGNORECASE):
        raise InputError(f"--pool {pool!r} must be letters, digits and dashes, and not start with prefect.")
    settings, config = load_settings(), config_path()
    chosen = set(only or _Flow)
    # The key is not checked, as only the workers need it. An ingest reads no site's files.
    if chosen != {"ingest"} and (faults := input_faults(settings, Clock().now())):
        raise InputError("\n".join(faults))
    if not is_configured():
        raise InputError(
            "No Prefect server is set. Put its address in PREFECT_API_URL, or use `evagg serve`."
        )
    connect_prefect()
    from prefect.deployments.runner import DeploymentApplyError
    from prefect.exceptions import PrefectHTTPStatusError

    from flows import schedules

    try:
        names = schedules.deploy(settings, pool, chosen)
    except (DeploymentApplyError, PrefectHTTPStatusError) as error:
        raise EvaggError(f"The Prefect server refused: {error}. Mend that, and run this again.") from None
    where = f"EVAGG_CONFIG={shlex.quote(str(config))}" if config else "the same EVAGG_ variables"
    print(f"Deployed {', '.join(names)}, for the store {settings.store}.")
    print(f"Start each worker with PJM_API_KEY and {where}: prefect worker start --pool {shlex.quote(pool)}")
