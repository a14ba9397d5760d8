"""A time limit covers the whole exchange, for PJM and for webhooks."""

import socket
import threading
import time
from contextlib import contextmanager, suppress

import pytest
from pydantic import SecretStr

from evagg_core.clock import Clock
from evagg_core.live import webhook
from evagg_core.pjm.client import DataMiner, UnavailableError
from evagg_core.settings import load_settings

HEADERS = b"HTTP/1.1 200 OK\r\nX-Slow: "
TLS_RECORD = b"\x16\x03\x03\x40\x00"


@contextmanager
def trickling(opening):
    """Yield a server's address and what it hears. It never finishes its reply, so the client must hang up."""
    heard = []

    def answer():
        with listener.accept()[0] as client, suppress(OSError):
            heard.append(client.recv(65536))
            client.sendall(opening)
            while True:
                time.sleep(0.05)
                client.sendall(b"x")

    with socket.create_server(("127.0.0.1", 0)) as listener:
        (thread := threading.Thread(target=answer, daemon=True)).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}", heard
        thread.join(30)
        assert not thread.is_alive()


@pytest.mark.parametrize(("scheme", "opening"), [("http", HEADERS), ("https", TLS_RECORD)])
def test_a_webhook_that_trickles_is_cut_off(scheme, opening):
    with trickling(opening) as (address, _), pytest.raises(webhook.WebhookError, match="Timeout") as caught:
        webhook.post(SecretStr(f"{scheme}://{address}"), None, {"id": "a"}, 0.5)
    assert caught.value.is_passing


def test_pjm_is_cut_off_when_its_headers_trickle(store, monkeypatch):
    monkeypatch.setenv("PJM_API_KEY", "key")
    with trickling(HEADERS) as (address, _):
        overrides = {"pjm_base_url": f"http://{address}", "pjm_timeout_s": 0.5, "pjm_attempts": 1}
        with pytest.raises(UnavailableError, match="timed out"):
            DataMiner(store, load_settings(None, overrides), Clock()).rows("feed", {})


def test_nothing_is_posted_once_a_slow_look_up_has_used_the_time(monkeypatch):
    look_up, given_up = socket.getaddrinfo, threading.Event()
    with trickling(HEADERS) as (address, heard):
        monkeypatch.setattr(socket, "getaddrinfo", lambda *asked: given_up.wait() and look_up(*asked))
        with pytest.raises(webhook.WebhookError, match="Timeout"):
            webhook.post(SecretStr(f"http://{address}"), None, {"id": "a"}, 0.1)
        given_up.set()
    assert heard == [b""]
