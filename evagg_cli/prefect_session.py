"""Choose a command's Prefect server: the configured one, else that of `evagg serve`, else a temporary one."""

import atexit
import json
import logging
import os
import re
import secrets
import subprocess
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from pathlib import Path

from evagg_cli.prefect_server import DATABASE, HOST, IN_MEMORY, OWN_PASSWORD, join_server, running_server
from evagg_core import EvaggError, InputError

_NOTE, _LOCK = Path(".locks/server.json"), Path(".locks/server.lock")  # in the store
_ANSWER_S = 5
# evagg uses no blocks, and looking for them loads every Prefect plug-in that is installed.
_WITHOUT_BLOCKS = {
    "PREFECT_SERVER_REGISTER_BLOCKS_ON_START": "false",
    "PREFECT_SERVER_MEMOIZE_BLOCK_AUTO_REGISTRATION": "false",
}
_KEEPING_NOTHING = {
    DATABASE: IN_MEMORY,
    "PREFECT_SERVER_DATABASE_MIGRATE_ON_START": "false",
    "PREFECT_SERVER_SERVICES_TASK_RUN_RECORDER_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_EVENT_PERSISTER_ENABLED": "false",
    "PREFECT_SERVER_SERVICES_TRIGGERS_ENABLED": "false",
}


def connect_prefect(keeps_runs: bool = True) -> None:
    """Point this process at a Prefect server, and keep its logs quiet. Call it before importing a flow.

    Without `keeps_runs`, a temporary server leaves Prefect's database alone, which halves its work.
    """
    os.environ.setdefault("PREFECT_LOGGING_LEVEL", "WARNING")
    if not (is_configured() or join_store_server()):
        _start_temporary_server(keeps_runs)
    import flows  # noqa: F401, I001  (sets Prefect's defaults first)
    from prefect import get_client
    from prefect.context import refresh_global_settings_context

    refresh_global_settings_context()
    for name in ("prefect.flow_runs", "prefect.task_runs", "prefect.engine", "EventsWorker", "APILogWorker"):
        logging.getLogger(name).addFilter(_is_news)
    try:
        with get_client(sync_client=True) as client:
            client.hello()  # unlike the health check, it needs the password
    except Exception as error:
        if getattr(getattr(error, "response", None), "status_code", None) == 401:
            raise InputError(
                "The Prefect server wants a password. Put it in PREFECT_API_AUTH_STRING, or unset "
                "PREFECT_API_URL: evagg finds the server of `evagg serve` by itself."
            ) from None
        raise EvaggError(
            f"The Prefect server does not answer ({error}). Start it, or unset PREFECT_API_URL."
        ) from None


def one_client() -> AbstractContextManager[object]:
    """Let the flows that run meanwhile share a client. Each new one reads all the root certificates."""
    from prefect.context import SyncClientContext

    return SyncClientContext.get_or_create()


def is_configured() -> bool:
    """Say whether Prefect's settings name a server. It is slow to load, so is asked only if they might."""
    if os.getenv("PREFECT_API_URL"):
        return True
    profiles = os.getenv("PREFECT_PROFILES_PATH", _home() / "profiles.toml")
    files = map(Path, (".env", "prefect.toml", "pyproject.toml", profiles))
    texts = (file.read_bytes() for file in files if os.access(file, os.R_OK) and file.is_file())
    if not any(re.search(rb"(?i)url\b|profiles_path", text) for text in texts):
        return False
    os.environ.setdefault("PREFECT_LOGGING_LEVEL", "WARNING")
    import flows  # noqa: F401, I001
    from prefect.settings import PREFECT_API_URL

    return bool(PREFECT_API_URL.value())


def join_store_server() -> bool:
    """Join the server of `evagg serve`, if it runs on this store and this user has its password."""
    from filelock import FileLock, Timeout

    from evagg_core.settings.last_good import live_settings

    with suppress(EvaggError, OSError, ValueError, KeyError, TypeError):
        store = live_settings().store
        told = json.loads((store / _NOTE).read_text())
        with suppress(Timeout), FileLock(store / _LOCK, blocking=False):
            return False  # a kill, or a copy of the store, has left only the note
        password = os.environ.get(OWN_PASSWORD) or Path(told["password_file"]).read_text().strip()
        return join_server(told["port"], password, _ANSWER_S)
    return False


@contextmanager
def store_server(store: Path, name: str, port: int) -> Iterator[tuple[subprocess.Popen[bytes], str]]:
    """Run the server of `evagg serve`. Yield its process, and words on how to open its UI."""
    from filelock import FileLock

    # Apart from Prefect's usual database, which any program's temporary server opens with no password.
    file = _home() / name / "password"
    password, where = _password(file)
    defaults = {
        "PREFECT_PROFILES_PATH": str(_home() / "profiles.toml"),
        # By default Prefect unpacks its UI into its own package, which a service may not write to.
        "PREFECT_UI_STATIC_DIRECTORY": str(_home() / "ui"),
        "PREFECT_UI_API_URL": "/api",  # the page's own origin, also through a tunnel
    }
    variables = {key: os.environ.get(key, value) for key, value in defaults.items()}
    with running_server(port, password, variables | {"PREFECT_HOME": str(file.parent)}) as process:
        (store / _NOTE).write_text(json.dumps({"port": port, "password_file": str(file)}))
        with FileLock(store / _LOCK):
            yield process, f"Prefect's UI is at http://{HOST}:{port}, and its password is in {where}"


def _start_temporary_server(keeps_runs: bool) -> None:
    from filelock import FileLock

    variables = _WITHOUT_BLOCKS
    if not keeps_runs:
        variables = variables | _KEEPING_NOTHING
        os.environ["PREFECT_LOGGING_TO_API_ENABLED"] = "false"
    until_exit = ExitStack()
    atexit.register(until_exit.close)  # by then Prefect has sent its last logs and events
    _home().mkdir(mode=0o700, parents=True, exist_ok=True)
    # Two temporary servers that start at once would both try to create Prefect's database.
    with FileLock(_home() / "evagg-start.lock"):
        until_exit.enter_context(running_server(0, _new_password(), variables))


def _password(path: Path) -> tuple[str, str]:
    """Return the password of the store's server, and where a person finds it."""
    password, where = os.environ.get(OWN_PASSWORD, ""), OWN_PASSWORD
    try:
        for folder in (path.parent.parent, path.parent):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not password:
            path.touch(mode=0o600)
            path.chmod(0o600)
            if not path.read_bytes().strip():
                path.write_text(f"{_new_password()}\n")
            password, where = path.read_text(errors="replace").strip(), str(path)
    except OSError as error:
        raise InputError(
            f"Cannot keep the Prefect server's password in {path}: {error.strerror}. "
            "Set PREFECT_HOME to a folder of your own."
        ) from None
    if not (password.isascii() and password.isprintable()):
        raise InputError(f"Prefect takes only one line of ASCII as a password. Change the one in {where}.")
    return password, where


def _new_password() -> str:
    return f"admin:{secrets.token_urlsafe(24)}"  # Prefect's form, in which the name is part of it


def _home() -> Path:
    return Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser().absolute()


def _is_news(record: logging.LogRecord) -> bool:
    """Leave out errors that `main` explains in one line, and a busy machine's progress in sending logs."""
    error, text = record.exc_info[1] if record.exc_info else None, record.getMessage()
    is_routine = "Finished in state" in text or text.startswith("Still processing items")
    return not (is_routine or isinstance(error, EvaggError))
