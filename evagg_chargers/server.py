"""Listen for chargers, let in those that are listed, and keep the gateway ticking."""

import asyncio
import base64
import ipaddress
import logging
import signal
import sqlite3
import ssl
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from http import HTTPStatus
from pathlib import Path
from socket import gethostname
from urllib.parse import unquote
from weakref import WeakKeyDictionary

from filelock import FileLock, Timeout
from websockets.asyncio.server import ServerConnection, serve
from websockets.http11 import Request, Response
from websockets.typing import Subprotocol

from evagg_chargers.config import Config
from evagg_chargers.gateway import TICK_S, Gateway
from evagg_chargers.lot.station import Station
from evagg_chargers.ocpp.link import MOST_MESSAGE_BYTES, Link, Socket
from evagg_core.errors import EvaggError, InputError

# OCPP requires these of a server with an RSA certificate. They lack forward secrecy, so they come last.
_RSA_SUITES = ("AES256-GCM-SHA384", "AES128-GCM-SHA256")
_POLL_S = 0.02
_LEAST_TICK_S = 0.2
_log = logging.getLogger(__name__)

OnReady = Callable[[int, str, str | None], None]  # given how many chargers, their address, and the pages'


class _Handshake(ssl.SSLObject):
    """Logs why a handshake failed, which asyncio does not."""

    def do_handshake(self) -> None:
        try:
            super().do_handshake()
        except (ssl.SSLWantReadError, ssl.SSLWantWriteError):
            raise
        except ssl.SSLError as error:
            _log.warning("A caller's TLS handshake failed: %s.", error.reason)
            raise


def tls_context(
    host: str, cert: Path | None, key: Path | None, allow_plain_text: bool
) -> ssl.SSLContext | None:
    if cert is None:
        if key is not None:
            raise InputError("--tls-key needs --tls-cert. Give both.")
        if not allow_plain_text and not _is_loopback(host):
            raise InputError(
                f"On {host or 'every address'}, keys and cards would cross the network as plain text. "
                "Give --tls-cert and --tls-key, or --allow-plain-text if the network is trusted."
            )
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    context.set_ciphers(":".join([*(each["name"] for each in context.get_ciphers()), *_RSA_SUITES]))
    context.sslobject_class = _Handshake
    try:
        context.load_cert_chain(cert, key, password="")
    except OSError as error:
        raise InputError(
            f"Cannot use the certificate {cert}: {error.strerror}. "
            "Give --tls-cert and --tls-key as a matching pair of PEM files, with no passphrase."
        ) from None
    return context


def run(host: str, port: int, page_port: int | None, tls: ssl.SSLContext | None, on_ready: OnReady) -> None:
    """Serve until SIGTERM or SIGINT."""
    config = Config.read()
    folder = config.settings.chargers
    _allow_many_sockets()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with FileLock(folder / "serve.lock", timeout=0):
            gateway = Gateway(config)
            with closing(gateway.journal):
                asyncio.run(_tick_until_stopped(gateway, host, port, page_port, tls, on_ready))
    except Timeout:
        raise InputError(f"Another `evagg chargers serve` is running on {folder}. Stop it first.") from None
    except (sqlite3.Error, OSError) as error:
        raise EvaggError(
            f"Cannot keep the journal in {folder}: {error}. Free some space, or mend the permissions. "
            "Meanwhile chargers keep their messages, and charge at their defaults."
        ) from None


@asynccontextmanager
async def listening(
    gateway: Gateway, host: str, port: int, tls: ssl.SSLContext | None = None
) -> AsyncIterator[int]:
    spoken = WeakKeyDictionary[ServerConnection, list[str]]()

    def admit(socket: ServerConnection, request: Request) -> Response | None:
        name = _charger_id(request)
        if name not in gateway.stations:
            _log.warning("Refused %.60r, which is not listed.", name)
            return socket.respond(HTTPStatus.NOT_FOUND, "No such charger is listed.\n")
        user, password = _credentials(request)
        if user != name.encode() or not gateway.stations[name].charger.has_key(password):
            _log.warning("Refused %s, whose user name or key is wrong.", name)
            response = socket.respond(HTTPStatus.UNAUTHORIZED, "Give the charger's id and key.\n")
            response.headers["WWW-Authenticate"] = 'Basic realm="evagg"'
            return response
        if not (versions := _versions(gateway.stations[name], request)):
            _log.warning("Refused %s, which offers no version of OCPP that it may speak here.", name)
            return socket.respond(HTTPStatus.BAD_REQUEST, "Offer ocpp1.6 or ocpp2.0.1.\n")
        spoken[socket] = versions
        return None

    def agree(socket: ServerConnection, offered: Sequence[Subprotocol]) -> Subprotocol | None:
        return Subprotocol(f"ocpp{spoken[socket][0]}") if offered else None

    async def attend(socket: ServerConnection) -> None:
        assert isinstance(socket, Socket)
        if socket.request and (station := gateway.stations.get(_charger_id(socket.request))):
            try:
                await gateway.attend(station, Link(socket, gateway.now, spoken[socket]))
            except sqlite3.Error as error:
                gateway.failure = gateway.failure or error

    try:
        server = await serve(
            attend,
            host,
            port,
            ssl=tls,
            create_connection=Socket,
            select_subprotocol=agree,
            process_request=admit,
            max_size=MOST_MESSAGE_BYTES,
            max_queue=4,
            ping_interval=None,  # some chargers never answer a ping; heartbeats show that they live
            server_header=None,
            backlog=1024,
        )
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"Cannot listen on {host}:{port}: {error}. Choose another --host or --port."
        ) from None
    try:
        yield next(iter(server.sockets)).getsockname()[1]
    finally:
        server.close(close_connections=False)
        await gateway.close()
        with suppress(TimeoutError):  # a caller that never finishes its handshake must not hold us up
            await asyncio.wait_for(server.wait_closed(), TICK_S)


async def _tick_until_stopped(
    gateway: Gateway,
    host: str,
    port: int,
    page_port: int | None,
    tls: ssl.SSLContext | None,
    on_ready: OnReady,
) -> None:
    stopping = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        signal.signal(number, lambda *_: stopping.set())
    async with listening(gateway, host, port, tls) as port, AsyncExitStack() as pages:
        secure, name = "s" if tls else "", f"[{host}]" if ":" in host else host
        if page_port is not None:
            from evagg_chargers.page.app import serving_pages

            page_port = await pages.enter_async_context(serving_pages(gateway, host, page_port, tls))
            page_host = gethostname() if host in ("", "0.0.0.0", "::") else name
            gateway.page_url = f"http{secure}://{page_host}:{page_port}"
        gateway.keep_house()
        on_ready(len(gateway.stations), f"ws{secure}://{name}:{port}/ID", gateway.page_url)
        ticked_at, has_sample = 0.0, False
        while not stopping.is_set():
            if gateway.failure:
                raise gateway.failure
            has_sample |= gateway.read_signal()
            # A little over a tick, so that a sample that is on time never waits behind a tick without one.
            if time.monotonic() - ticked_at >= (_LEAST_TICK_S if has_sample else 1.1 * TICK_S):
                ticked_at, has_sample = time.monotonic(), False
                gateway.steer()
                await asyncio.sleep(_POLL_S)
                gateway.keep_house()
            await asyncio.sleep(_POLL_S)


def _versions(station: Station, request: Request) -> list[str]:
    """Return the versions that a charger could speak on this link, the best first."""
    offered = ",".join(request.headers.get_all("Sec-WebSocket-Protocol")).replace(",", " ").split()
    if not offered:
        _log.warning("%s names no version of OCPP.", station.charger.id)
        return [station.charger.ocpp or "1.6"]
    allowed = [station.charger.ocpp] if station.charger.ocpp else ["2.0.1", "1.6"]
    versions = [version for version in allowed if f"ocpp{version}" in offered]
    if len(versions) > 1 and station.seen_at:  # and it has had its chance on 2.0.1
        station.quirks.needs_v16 |= station.default_kw is None or station.quirks.refuses_default
    return versions[-1:] if station.quirks.needs_v16 else versions


def _charger_id(request: Request) -> str:
    """Chargers add their id to the address that they are given, which a proxy may have lengthened."""
    return unquote(request.path.partition("?")[0].rstrip("/").rpartition("/")[2])


def _credentials(request: Request) -> tuple[bytes, bytes]:
    scheme, _, text = next(iter(request.headers.get_all("Authorization")), "").partition(" ")
    with suppress(ValueError):
        if scheme.lower() == "basic":
            user, _, password = base64.b64decode(text).partition(b":")
            return user, password
    return b"", b""


def _is_loopback(host: str) -> bool:
    try:
        return ipaddress.ip_address(host).is_loopback
    except ValueError:
        return host == "localhost"


def _allow_many_sockets() -> None:
    with suppress(ImportError, ValueError, OSError):
        import resource

        _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
