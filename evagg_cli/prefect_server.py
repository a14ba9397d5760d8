"""A Prefect server on loopback, with a password. It ends with its parent process, however that ends."""

import gc
import os
import secrets
import signal
import socket
import subprocess
import sys
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

import urllib3

from evagg_core import EvaggError

HOST = "127.0.0.1"
_START_S = 300
_STOP_S = 30


def new_password() -> str:
    return f"admin:{secrets.token_urlsafe(24)}"  # Prefect's form, in which the name is part of it


@dataclass(frozen=True)
class Address:
    """The port and the password of a Prefect server on this machine."""

    port: int
    password: str = field(repr=False)

    @property
    def origin(self) -> str:
        return f"http://{HOST}:{self.port}"

    @property
    def variables(self) -> dict[str, str]:
        """The environment variables that point Prefect's clients here."""
        return {"PREFECT_API_URL": f"{self.origin}/api", "PREFECT_API_AUTH_STRING": self.password}

    def answers(self, wait_s: float) -> bool:
        url, headers = f"{self.origin}/api/version", urllib3.make_headers(basic_auth=self.password)
        with suppress(urllib3.exceptions.HTTPError):
            return urllib3.request("GET", url, headers=headers, timeout=wait_s, retries=False).status == 200
        return False


def bypass_proxy() -> None:
    """Add loopback to `no_proxy`. A proxy set for PJM cannot reach it, and must not see the password."""
    os.environ["no_proxy"] = ",".join(filter(None, [os.getenv("no_proxy") or os.getenv("NO_PROXY"), HOST]))


@contextmanager
def running_server(
    listener: socket.socket, password: str, variables: Mapping[str, str], is_temporary: bool = False
) -> Iterator[tuple[Address, subprocess.Popen[bytes]]]:
    """Yield a server's address and process, once it answers. A temporary one has no UI and no scheduler."""
    address = Address(listener.getsockname()[1], password)
    defaults = {"PREFECT_SERVER_CORS_ALLOWED_ORIGINS": address.origin}
    own = address.variables | {"PREFECT_SERVER_API_AUTH_STRING": password}
    with listener:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__, str(listener.fileno()), str(is_temporary)],
            env=defaults | dict(os.environ) | own | dict(variables),
            pass_fds=[listener.fileno()],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,  # it then misses Ctrl-C, and outlasts the runs that still report to it
        )
    with process:
        try:
            if not address.answers(_START_S):
                raise EvaggError("The Prefect server did not start. Run `prefect server start` to see why.")
            yield address, process
        finally:
            process.terminate()  # a kill could leave its database half made
            with suppress(subprocess.TimeoutExpired):
                process.wait(_STOP_S)
            process.kill()


def _end_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # the pipe closes when the parent is gone
    os.kill(os.getpid(), signal.SIGTERM)


def _serve(listener: socket.socket, is_temporary: bool) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.disable()  # loading makes no garbage worth looking for
    import tasks  # noqa: F401, I001  (turns Prefect's telemetry off)
    import uvicorn
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    settings = get_current_settings().server
    config = uvicorn.Config(
        create_app(ephemeral=is_temporary),
        log_level=settings.logging_level.lower(),
        timeout_keep_alive=settings.api.keepalive_timeout,
    )
    gc.freeze()
    gc.enable()
    uvicorn.Server(config).run([listener])


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])), sys.argv[2] == "True")
