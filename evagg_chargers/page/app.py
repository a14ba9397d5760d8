"""The driver's page: one address for each card, with plain forms and no script."""

import asyncio
import logging
import math
import socket
import sqlite3
import ssl
from collections.abc import AsyncIterator, Iterator, Mapping
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta
from http import HTTPStatus
from typing import Any
from urllib.parse import parse_qsl

import uvicorn
from jinja2 import Environment, PackageLoader, StrictUndefined
from starlette.requests import ClientDisconnect, Request
from starlette.responses import HTMLResponse, RedirectResponse, Response
from starlette.types import Receive, Scope, Send
from uvicorn.protocols.http.h11_impl import H11Protocol

from evagg_chargers.gateway import Gateway
from evagg_chargers.links import token_hash
from evagg_chargers.lot.drivers import LONGEST_WAIT_S, MOST_KWH, next_time, zone_of
from evagg_chargers.ocpp.readings import number
from evagg_chargers.steering.outlook import CarView
from evagg_core.clock import hour_start
from evagg_core.errors import InputError
from evagg_core.settings import Site
from evagg_core.settings.circuits import WHOLE_SITE

MOST_BODY_BYTES, MOST_HEAD_BYTES = 1024, 16_384
MOST_CONNECTIONS, CONNECTION_S = 100, 10
LINK_RATE, ALL_RATE = (30, 0.5), (40, 20.0)  # a burst of requests, and how many more each second
CHANGE_COST = 3  # in requests, since a change may cost its charger a write
_HEADERS = [
    (
        "content-security-policy",
        "default-src 'none'; style-src 'unsafe-inline'; img-src data:; form-action 'self'; "
        "frame-ancestors 'none'",
    ),
    ("referrer-policy", "no-referrer"),
    ("cache-control", "no-store"),
    ("x-content-type-options", "nosniff"),
    ("x-robots-tag", "noindex"),
    ("connection", "close"),
]


@dataclass
class _Allowance:
    """A token bucket."""

    burst: float
    per_s: float
    left: float = 0.0
    counted_at: float = -math.inf

    def spend(self, cost: float, now: float) -> bool:
        self.left = min(self.burst, self.left + max(0.0, now - self.counted_at) * self.per_s)
        self.counted_at = now
        if self.left < cost:
            return False
        self.left -= cost
        return True


class Pages:
    """The web application. It runs between the gateway's ticks, so its work is rationed."""

    def __init__(self, gateway: Gateway) -> None:
        self._gateway, self._all, self._own = gateway, _Allowance(*ALL_RATE), dict[str, _Allowance]()
        self._just_saved: set[str] = set()  # cards whose page has yet to say so
        templates = Environment(
            loader=PackageLoader(__package__, ""), autoescape=True, undefined=StrictUndefined
        )
        self._template = templates.get_template("page.html")

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        try:
            with suppress(ClientDisconnect):
                response = await self._respond(Request(scope, receive))
                await response(scope, receive, send)
        except sqlite3.Error as error:
            self._gateway.failure = self._gateway.failure or error
            await _refusal("Nothing was saved. Try again later.", 503)(scope, receive, send)

    async def _respond(self, request: Request) -> Response:
        token, now = request.scope["path"].rstrip("/").rpartition("/")[2], self._gateway.now()
        if (card := self._gateway.linked_card(token_hash(token))) is None:
            return _refusal(
                "There is no such page. Check that you have the whole link, or ask for a new one.",
                HTTPStatus.NOT_FOUND,
            )
        is_change, own = request.method == "POST", self._own.setdefault(card, _Allowance(*LINK_RATE))
        if not is_change and "saved" in request.query_params and card in self._just_saved:
            self._just_saved.remove(card)  # never refused, or a change that was stored would seem lost
            return HTMLResponse(self._render(card, is_saved=True))
        if not (own.spend(CHANGE_COST if is_change else 1, now) and self._all.spend(1, now)):
            text = "That was too many requests, so nothing was changed. Try again in ten seconds."
            return _refusal(text, HTTPStatus.TOO_MANY_REQUESTS, {"retry-after": "10"})
        if not is_change:
            return HTMLResponse(self._render(card))
        body = b""
        async for chunk in request.stream():
            if len(body := body + chunk) > MOST_BODY_BYTES:
                return _refusal("That form is too long.", HTTPStatus.REQUEST_ENTITY_TOO_LARGE)
        form = dict(parse_qsl(body.decode(errors="replace")))
        try:
            self._change(card, form)
        except InputError as error:
            return HTMLResponse(self._render(card, error=str(error), typed=form), HTTPStatus.BAD_REQUEST)
        await self._gateway.journal.committed()
        self._just_saved.add(card)
        return RedirectResponse("?saved", HTTPStatus.SEE_OTHER)

    def _change(self, card: str, form: Mapping[str, str]) -> None:
        gateway, drivers, now = self._gateway, self._gateway.drivers, self._gateway.now()
        cars, action = gateway.cars_of(card), form.get("action")
        if action in ("charge_now", "charge_later"):
            if "car" in form:
                cars = [(port, stay) for port, stay in cars if stay.key == form["car"]]
            if len(cars) != 1:
                raise InputError("That car is no longer plugged in with your card.")
            for port, stay in cars:
                stay.is_charge_now, port.is_idle, port.is_write_due = action == "charge_now", False, True
        elif action in ("today", "usual"):
            leaves_s, wanted_kwh = _read_need(form)
            site = self._site_of(card)
            if site is None:
                raise InputError("Plug in once first, so that we know which lot is yours.")
            departure = next_time(leaves_s, now, site)
            if action == "usual":
                drivers.declare_usual(card, (leaves_s, wanted_kwh), now)
            elif departure - now <= LONGEST_WAIT_S:
                drivers.declare(card, departure, wanted_kwh)
            else:
                raise InputError(f"That time has passed, or is over {LONGEST_WAIT_S // 3600} hours away.")
        elif action == "forget":
            drivers.declare_usual(card, None, now)
        elif action == "withdraw":
            drivers.withdraw(card)
        else:
            raise InputError("Press one of the page's buttons.")
        for port, stay in cars:
            gateway.ledger.reconsider(port, stay)

    def _site_of(self, card: str) -> Site | None:
        """Return a driver's site, or None if it could be any of several."""
        gateway = self._gateway
        name = next((stay.site for _, stay in gateway.cars_of(card)), None) or gateway.drivers.home_site(card)
        sites = {site.name: site for site in gateway.settings.sites}
        if name in sites:
            return sites[name]
        only, *others = gateway.lots() or sites
        return None if others else sites[only]

    def _render(self, card: str, **more: Any) -> str:
        site = self._site_of(card)
        facts = _facts(self._gateway, card, site) if site else {}
        return self._template.render({"site": site, "error": "", "is_saved": False} | facts | more)


def _facts(gateway: Gateway, card: str, site: Site) -> dict[str, Any]:
    """Return all that a driver's page shows."""
    now, zone, lots, drivers = gateway.now(), zone_of(site), gateway.lots(), gateway.drivers
    today = datetime.fromtimestamp(now, zone).date()

    def clock(moment: float, has_day: bool = True) -> str:
        wall = datetime.fromtimestamp(moment, zone)
        if not has_day or wall.date() == today:
            return _clock(wall.time())
        day = {-1: "yesterday", 1: "tomorrow"}.get((wall.date() - today).days, f"on {wall:%A}")
        return f"{_clock(wall.time())} {day}"

    cars = [
        CarView.of(port, stay, gateway.promises(lots[port.station.site.name]), now)
        for port, stay in gateway.cars_of(card)
    ]
    declared = drivers.declared(card, min((car.stay.arrival for car in cars), default=now))
    usual = drivers.usual(card)
    next_usual = usual and [next_time(usual[0], now, site), usual[1]]
    told = (
        [car.stay.departure, car.stay.earlier_kwh + car.stay.wanted_kwh]
        for car in cars
        if car.stay.is_promised
    )
    need, typed = next(told, declared or next_usual), {}
    if need:
        typed = {"departure": f"{datetime.fromtimestamp(need[0], zone):%H:%M}", "kwh": f"{need[1]:.4g}"}
    order, possible_kwh = gateway.orders.get(site.name), math.inf
    if declared and not cars and lots[site.name]:
        possible_kwh = gateway.promises(lots[site.name]).possible_kwh(declared[0])
    return {
        "clock": clock,
        "now": now,
        "names_site": len(gateway.settings.sites) > 1,
        "cars": cars,
        "declared": declared,
        "possible_kwh": possible_kwh,
        "usual": next_usual,
        "typed": typed,
        "most_kwh": MOST_KWH,
        "whole_site": WHOLE_SITE,
        "todays_notice": _notice(gateway, card, site, today),
        "tomorrows_notice": _notice(gateway, card, site, today + timedelta(1)),
        "peak_hours": gateway.outbox.peak_hours(site.name, now),
        "is_regulating": order is not None and order.regulation_kw > 0,
    }


def _notice(gateway: Gateway, card: str, site: Site, day: date) -> dict[str, Any] | None:
    """Return a day's notice as it bears on one driver."""
    if not (notice := gateway.outbox.notice(site.name, day)):
        return None
    shared_usd, usd_per_hour = notice.rewards_usd, notice.reward_usd_per_hour or 0.0
    if site.reward_per_car_usd and shared_usd:  # which the notice's rate counts, though it is not shared
        usd_per_hour *= min(1.0, (notice.incentive_usd + (site.fixed_reward_usd or 0.0)) / shared_usd)
    return {
        "is_active": notice.is_active,
        "start": hour_start(day, site.first_hour).timestamp(),
        "end": hour_start(day, site.last_hour + 1).timestamp(),
        "usd_per_car": site.reward_per_car_usd or 0.0,
        "usd_per_hour": usd_per_hour,
        "stay_h": round(gateway.drivers.usual_stay_h(card, site, gateway.now())) or 1,
        "pays": bool(shared_usd),
    }


def _refusal(text: str, status: int, headers: Mapping[str, str] | None = None) -> Response:
    """Return an error as HTML, since phones show plain text too small. `text` is not escaped."""
    page = (
        '<!doctype html><html lang="en"><meta name="viewport" content="width=device-width, initial-scale=1">'
        f'<link rel="icon" href="data:,"><title>Your charging</title><p>{text}</p>'
    )
    return HTMLResponse(page, status, headers)


def _clock(wall: time) -> str:
    return f"{wall.hour % 12 or 12}:{wall.minute:02}\N{NO-BREAK SPACE}{'pm' if wall.hour >= 12 else 'am'}"


def _read_need(form: Mapping[str, str]) -> tuple[float, float]:
    """Return the departure, in seconds after midnight, and the energy."""
    hour, _, minute = form.get("departure", "").partition(":")
    try:
        leaves = time(int(hour), int(minute))
    except (ValueError, OverflowError):
        raise InputError("Give the time that you leave, such as 17:30.") from None
    if not 0 < (wanted_kwh := number(form.get("kwh")) or 0.0) <= MOST_KWH:
        raise InputError(f"Give the energy that you need, above 0 and at most {MOST_KWH} kWh.")
    return 3600 * leaves.hour + 60 * leaves.minute, wanted_kwh


class _Brief(H11Protocol):
    """A connection that is cut after `CONNECTION_S`, so that slow callers cannot use up the others' room."""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        self._cut = asyncio.get_running_loop().call_later(CONNECTION_S, transport.abort)

    def connection_lost(self, exc: Exception | None) -> None:
        self._cut.cancel()
        super().connection_lost(exc)


class _Server(uvicorn.Server):
    """A server that leaves signals to the gateway."""

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        yield


@asynccontextmanager
async def serving_pages(
    gateway: Gateway, host: str, port: int, tls: ssl.SSLContext | None = None
) -> AsyncIterator[int]:
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except (OSError, TypeError) as error:
        raise InputError(f"Cannot listen on {host}:{port}: {error}. Choose another --page-port.") from None
    config = uvicorn.Config(
        Pages(gateway),
        http=_Brief,
        ws="none",
        lifespan="off",
        log_config=None,
        log_level=logging.ERROR,
        access_log=False,  # an address is a secret
        server_header=False,
        headers=_HEADERS,
        backlog=MOST_CONNECTIONS,
        limit_concurrency=MOST_CONNECTIONS,
        h11_max_incomplete_event_size=MOST_HEAD_BYTES,
        timeout_graceful_shutdown=1,
        ssl_context_factory=(lambda *_: tls) if tls else None,
    )
    server = _Server(config)
    task = asyncio.create_task(server.serve([listener]))
    try:
        yield listener.getsockname()[1]
    finally:
        server.should_exit = True
        await task
        listener.close()
