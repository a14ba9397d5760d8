"""A Prefect server on loopback that ends with the process that started it, however that ends."""

import os
import runpy
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from evagg_core import EvaggError, InputError

HOST = "127.0.0.1"
_START_S = 300
_STOP_S = 30


@contextmanager
def own_server(port: int) -> Iterator[subprocess.Popen[bytes]]:
    """Start a server and point PREFECT_API_URL at it. Enter this before importing Prefect."""
    import tasks  # noqa: F401  (the server inherits the variables that turn its telemetry off)

    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        raise InputError(
            f"Cannot listen on port {port}: {error.strerror}. Choose another --port, "
            "or set PREFECT_API_URL to use a Prefect server that is already running."
        ) from None
    url = os.environ["PREFECT_API_URL"] = f"http://{HOST}:{port}/api"
    # A proxy set for reaching PJM cannot reach this machine's loopback.
    os.environ["no_proxy"] = ",".join(filter(None, [os.getenv("no_proxy") or os.getenv("NO_PROXY"), HOST]))
    # By default Prefect unpacks its UI into its own package, which a service may not write to.
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser()
    os.environ.setdefault("PREFECT_SERVER_UI_STATIC_DIRECTORY", str(home / "ui"))
    # In a session of its own it misses Ctrl-C, and so outlasts the runs that still report to it.
    server = subprocess.Popen(
        [sys.executable, "-m", __name__, "server", "start", "--host", HOST, "--port", str(port)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        start_new_session=True,
    )
    try:
        _await_health(server, url)
        yield server
    finally:
        server.terminate()
        try:
            server.communicate(timeout=_STOP_S)
        except subprocess.TimeoutExpired:
            server.kill()
            server.communicate()


def _await_health(server: subprocess.Popen[bytes], url: str) -> None:
    import requests

    end_s = time.monotonic() + _START_S
    while server.poll() is None and time.monotonic() < end_s:
        with suppress(requests.RequestException):
            if requests.get(f"{url}/health", timeout=5).ok:
                return
        time.sleep(0.25)
    raise EvaggError("The Prefect server did not start. Run `prefect server start` to see why.")


def _end_with_parent() -> None:
    while os.read(sys.stdin.fileno(), 1):  # the pipe closes when the parent is gone
        pass
    os.kill(os.getpid(), signal.SIGTERM)


if __name__ == "__main__":
    threading.Thread(target=_end_with_parent, daemon=True).start()
    runpy.run_module("prefect", run_name="__main__")
