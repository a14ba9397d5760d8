"""A Prefect server on loopback, with a password. It ends with its parent process, however that ends."""

import base64
import os
import secrets
import socket
import subprocess
import sys
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass, field
from http.client import HTTPConnection, HTTPException
from pathlib import Path

from evagg_core import EvaggError

HOST = "127.0.0.1"
_START_S = 300
_STOP_S = 30


def prefect_home() -> Path:
    return Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser().absolute()


def new_password() -> str:
    return f"admin:{secrets.token_urlsafe(24)}"  # Prefect's form, in which the name is part of it


@dataclass(frozen=True)
class Address:
    port: int
    password: str = field(repr=False)

    @property
    def origin(self) -> str:
        return f"http://{HOST}:{self.port}"

    @property
    def variables(self) -> dict[str, str]:
        """Point Prefect's clients here."""
        return {"PREFECT_API_URL": f"{self.origin}/api", "PREFECT_API_AUTH_STRING": self.password}

    def answers(self, wait_s: float) -> bool:
        basic = base64.b64encode(self.password.encode()).decode()
        with (
            suppress(OSError, HTTPException),
            closing(HTTPConnection(HOST, self.port, timeout=wait_s)) as connection,
        ):
            connection.request("GET", "/api/version", headers={"Authorization": f"Basic {basic}"})
            return connection.getresponse().status == 200
        return False


def bypass_proxy() -> None:
    """A proxy set for reaching PJM cannot reach this machine's loopback, and must not see the password."""
    os.environ["no_proxy"] = ",".join(filter(None, [os.getenv("no_proxy") or os.getenv("NO_PROXY"), HOST]))


@dataclass
class Server:
    process: subprocess.Popen[bytes]
    address: Address
    is_open: bool = False

    def open(self) -> None:
        """Let it open its database, and return once it answers."""
        assert self.process.stdin
        self.is_open = True
        with suppress(BrokenPipeError):
            self.process.stdin.write(b"\n")
        if not self.address.answers(_START_S):
            raise EvaggError("The Prefect server did not start. Run `prefect server start` to see why.")

    def stop(self) -> None:
        if self.is_open:  # a kill could leave its database half made
            self.process.terminate()
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(_STOP_S)
        self.process.kill()
        self.process.wait()


@contextmanager
def loading_server(listener: socket.socket, password: str, variables: Mapping[str, str]) -> Iterator[Server]:
    """Yield at once a server that loads its code, which takes seconds, and changes nothing until opened."""
    address = Address(listener.getsockname()[1], password)
    defaults = {"PREFECT_SERVER_CORS_ALLOWED_ORIGINS": address.origin}
    own = address.variables | {"PREFECT_SERVER_API_AUTH_STRING": password}
    with listener:
        process = subprocess.Popen(
            [sys.executable, "-P", "-m", "evagg_cli.prefect_server_main", str(listener.fileno())],
            env=defaults | dict(os.environ) | own | dict(variables),
            pass_fds=[listener.fileno()],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            start_new_session=True,  # it then misses Ctrl-C, and outlasts the runs that still report to it
        )
    with process:
        server = Server(process, address)
        try:
            yield server
        finally:
            server.stop()
