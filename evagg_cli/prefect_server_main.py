"""The process behind `prefect_server.Server`. Its argument is the descriptor of a listening socket."""

import gc
import os
import signal
import socket
import sys
import threading

import tasks  # noqa: F401  (turns Prefect's telemetry off)


def _end_with_parent() -> None:
    while os.read(sys.stdin.fileno(), 1):  # the pipe closes when the parent is gone
        pass
    os.kill(os.getpid(), signal.SIGTERM)


def main() -> None:
    gc.disable()  # loading makes no garbage worth looking for
    import uvicorn
    from prefect.server.api.server import create_app
    from prefect.settings import get_current_settings

    settings = get_current_settings().server
    config = uvicorn.Config(
        create_app(),
        log_level=settings.logging_level.lower(),
        timeout_keep_alive=settings.api.keepalive_timeout,
    )
    config.load()
    gc.freeze()
    gc.enable()
    if os.read(sys.stdin.fileno(), 1):
        threading.Thread(target=_end_with_parent, daemon=True).start()
        uvicorn.Server(config).run([socket.socket(fileno=int(sys.argv[1]))])


if __name__ == "__main__":
    main()
