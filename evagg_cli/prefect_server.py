"""A Prefect server on loopback, with a password. It ends with its parent process, however that ends.

`prefect server start` and Prefect's temporary server both outlive a parent that is killed.
"""

import asyncio
import gc
import os
import signal
import socket
import subprocess
import sys
import threading
from base64 import b64encode
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress

from evagg_core import EvaggError, InputError

HOST = "127.0.0.1"
OWN_PASSWORD = "PREFECT_SERVER_API_AUTH_STRING"
DATABASE, IN_MEMORY = "PREFECT_SERVER_DATABASE_CONNECTION_URL", "sqlite+aiosqlite:///:memory:"
_START_S = 300
_STOP_S = 30


def join_server(port: int, password: str, wait_s: float) -> bool:
    """Point this process and its children at a server on loopback, if that answers."""
    import requests

    # A proxy set for PJM cannot reach loopback, and must not see the password.
    os.environ["no_proxy"] = ",".join(filter(None, [os.getenv("no_proxy") or os.getenv("NO_PROXY"), HOST]))
    url = f"http://{HOST}:{port}/api"
    headers = {"Authorization": f"Basic {b64encode(password.encode()).decode()}"}
    with suppress(OSError):
        requests.get(f"{url}/version", headers=headers, timeout=wait_s).raise_for_status()
        os.environ.update(PREFECT_API_URL=url, PREFECT_API_AUTH_STRING=password)
        return True
    return False


@contextmanager
def running_server(
    port: int, password: str, variables: Mapping[str, str]
) -> Iterator[subprocess.Popen[bytes]]:
    """Start a server and join it. With port 0 it is a temporary one, which has no UI and no scheduler."""
    try:
        listener = socket.create_server((HOST, port))
    except OSError as error:
        raise InputError(
            f"Cannot listen on port {port}: {error.strerror}. Choose another --port, "
            "or set PREFECT_API_URL to use a Prefect server that is already running."
        ) from None
    is_temporary, port = port == 0, listener.getsockname()[1]
    origin = f"http://{HOST}:{port}"
    own = {"PREFECT_API_URL": f"{origin}/api", "PREFECT_API_AUTH_STRING": password, OWN_PASSWORD: password}
    with listener:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(listener.fileno()), str(is_temporary)],
            env={"PREFECT_SERVER_CORS_ALLOWED_ORIGINS": origin, **os.environ, **own, **variables},
            pass_fds=[listener.fileno()],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,  # it then misses Ctrl-C, and outlasts the runs that still report to it
        )
    with process:
        try:
            if not join_server(port, password, _START_S):
                raise EvaggError("The Prefect server did not start. Run `prefect server start` to see why.")
            yield process
        finally:
            process.terminate()  # a kill could leave its database half made
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_S)
            process.kill()


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # the pipe closes when the parent is gone
    os.kill(os.getpid(), signal.SIGTERM)


async def _create_tables() -> None:
    """Make Prefect's tables as they are today. Its migrations would take seconds to arrive at them."""
    from prefect.server.database import provide_database_interface
    from sqlalchemy.schema import CreateIndex, CreateTable

    database = provide_database_interface()
    async with (await database.engine()).begin() as connection:
        for table in database.Base.metadata.tables.values():
            await connection.execute(CreateTable(table))
            for index in table.indexes:  # `create_all` fails on those that Prefect declares twice
                await connection.execute(CreateIndex(index, if_not_exists=True))


async def _serve(listener: socket.socket, is_temporary: bool) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.disable()  # loading makes no garbage worth looking for
    import tasks  # noqa: F401, I001  (turns Prefect's telemetry off)
    import uvicorn
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    settings, app = get_current_settings().server, create_app(ephemeral=is_temporary)
    if os.getenv(DATABASE) == IN_MEMORY:
        await _create_tables()
    gc.freeze()
    gc.enable()
    level, keep_alive_s = settings.logging_level.lower(), settings.api.keepalive_timeout
    config = uvicorn.Config(app, log_level=level, timeout_keep_alive=keep_alive_s)
    await uvicorn.Server(config).serve([listener])


if __name__ == "__main__":
    asyncio.run(_serve(socket.socket(fileno=int(sys.argv[1])), sys.argv[2] == "True"))
