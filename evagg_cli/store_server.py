"""The Prefect server that `evagg serve` runs for a store: its password, and how other commands find it."""

import json
import os
import socket
import subprocess
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from evagg_cli.prefect_server import HOST, Address, bypass_proxy, new_password, running_server
from evagg_core import InputError

_OWN_PASSWORD = "PREFECT_SERVER_API_AUTH_STRING"
_ANSWER_S = 5


@contextmanager
def store_server(store: Path, name: str, port: int) -> Iterator[tuple[subprocess.Popen[bytes], str]]:
    """Yield the server's process, and words on how to open its UI. Import Prefect only afterwards."""
    home = Path(os.environ.get("PREFECT_HOME", "~/.prefect")).expanduser().absolute()
    # Apart from Prefect's usual database, which any program's temporary server opens with no password.
    folder = home / name
    password, where = _password(folder / "password")
    try:
        listener = socket.create_server((HOST, port))
    except OSError as error:
        raise InputError(
            f"Cannot listen on port {port}: {error.strerror}. Choose another --port, "
            "or set PREFECT_API_URL to use a Prefect server that is already running."
        ) from None
    defaults = {
        "PREFECT_PROFILES_PATH": str(home / "profiles.toml"),
        # By default Prefect unpacks its UI into its own package, which a service may not write to.
        "PREFECT_UI_STATIC_DIRECTORY": str(home / "ui"),
        "PREFECT_UI_API_URL": "/api",  # the page's own origin, also through a tunnel
    }
    variables = {key: os.environ.get(key, value) for key, value in defaults.items()}
    bypass_proxy()
    with running_server(listener, password, variables | {"PREFECT_HOME": str(folder)}) as (address, process):
        os.environ.update(address.variables)
        note, lock = _note(store)
        note.parent.mkdir(exist_ok=True)
        note.write_text(json.dumps({"port": address.port, "password_file": str(folder / "password")}))
        with lock:
            try:
                yield process, f"Prefect's UI is at {address.origin}, and its password is in {where}"
            finally:
                note.unlink(missing_ok=True)


def find_server(store: Path) -> Address | None:
    """Return the store's server, if it runs and this user has its password."""
    note, lock = _note(store)
    with suppress(OSError, ValueError, KeyError, TypeError):
        if note.exists() and _is_held(lock):  # a kill, or a copy of the store, leaves only the note
            told = json.loads(note.read_text())
            password = os.environ.get(_OWN_PASSWORD) or Path(told["password_file"]).read_text().strip()
            if (address := Address(told["port"], password)).answers(_ANSWER_S):
                return address
    return None


def _note(store: Path) -> tuple[Path, FileLock]:
    return store / ".locks" / "server.json", FileLock(store / ".locks" / "server.lock")


def _is_held(lock: FileLock) -> bool:
    try:
        with lock.acquire(blocking=False):
            return False
    except Timeout:
        return True


def _password(path: Path) -> tuple[str, str]:
    try:
        for folder in (path.parent.parent, path.parent):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if password := os.environ.get(_OWN_PASSWORD, ""):
            where = _OWN_PASSWORD
        else:
            path.touch(mode=0o600)
            path.chmod(0o600)
            if not path.read_bytes().strip():
                path.write_text(f"{new_password()}\n")
            password, where = path.read_text(errors="replace").strip(), str(path)
    except OSError as error:
        raise InputError(
            f"Cannot keep the Prefect server's password in {path}: {error.strerror}. "
            "Set PREFECT_HOME to a folder of your own."
        ) from None
    if not (password.isascii() and password.isprintable()):
        raise InputError(f"Prefect takes only one line of ASCII as a password. Change the one in {where}.")
    return password, where
