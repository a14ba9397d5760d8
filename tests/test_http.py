"""A time limit covers the whole exchange, for PJM and for webhooks."""

import socket
import threading
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest
from pydantic import SecretStr

from evagg_core.clock import Clock
from evagg_core.live.outbox import webhook
from evagg_core.pjm.client import DataMiner, UnavailableError
from evagg_core.settings import load_settings

HEADERS = b"HTTP/1.1 200 OK\r\nX-Slow: "
TLS_RECORD = b"\x16\x03\x03\x40\x00"


def post(url, limit_s):
    webhook.Receiver(SecretStr(url), None, Path(), Clock().now).post({"id": "a"}, limit_s)


@contextmanager
def trickling(opening):
    """Yield a server's address. It never finishes its reply, so the client must give up."""
    is_over = threading.Event()

    def answer():
        with listener.accept()[0] as client, suppress(OSError):
            client.recv(65536)
            client.sendall(opening)
            while not is_over.wait(0.05):
                client.sendall(b"x")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        (thread := threading.Thread(target=answer, daemon=True)).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"
        is_over.set()
        thread.join(30)
        assert not thread.is_alive()


@pytest.mark.parametrize(("scheme", "opening"), [("http", HEADERS), ("https", TLS_RECORD)])
def test_a_webhook_that_trickles_is_given_up(scheme, opening):
    with trickling(opening) as address, pytest.raises(webhook.WebhookError, match="Timeout") as caught:
        post(f"{scheme}://{address}", 0.5)
    assert caught.value.wait_s == 0


def test_pjm_is_given_up_when_its_headers_trickle(store, monkeypatch):
    monkeypatch.setenv("PJM_API_KEY", "key")
    with trickling(HEADERS) as address:
        overrides = {"pjm_base_url": f"http://{address}", "pjm_timeout_s": 0.5, "pjm_attempts": 1}
        with pytest.raises(UnavailableError, match="timed out"):
            DataMiner(store, load_settings(None, overrides), Clock()).rows("feed", {})


def test_nothing_is_posted_once_a_slow_look_up_has_used_the_time(monkeypatch):
    look_up, given_up = socket.getaddrinfo, threading.Event()
    with socket.create_server(("127.0.0.1", 0)) as listener:
        monkeypatch.setattr(socket, "getaddrinfo", lambda *asked: given_up.wait() and look_up(*asked))
        with pytest.raises(webhook.WebhookError, match="Timeout"):
            post(f"http://127.0.0.1:{listener.getsockname()[1]}", 0.1)
        given_up.set()
        with listener.accept()[0] as client, client.makefile("rb") as heard:
            assert heard.read().partition(b"\r\n\r\n")[2] == b""
