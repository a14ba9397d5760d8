"""Circuits and promises at the gateway, on lots that are drawn at random."""

import re

import httpx
import numpy as np
import pytest
import time_machine

from evagg_chargers.config import Config
from evagg_core.errors import InputError
from tests.chargers.rig import NINE, configure, inbox_rows, post_bid
from tests.chargers.simulated import FULL_KW, Brisk, Car
from tests.chargers.test_drivers import need, words
from tests.support import a_few

pytestmark = pytest.mark.anyio
PORTS, MINUTES = 6, 100
KNOWN_WITHIN_S = 150  # for a car to settle, be read twice, and have its page looked at


async def test_a_panel_holds_only_its_own_cars_and_status_names_it(rig, evagg):
    configure(circuits={"west": (7, "CP[12]")})
    for charger in await rig.open("1.6", "2.0.1", "1.6", kind=Brisk):
        await charger.plug_in(Car(charger.name, share=1))
    await rig.run(60, tick_s=10)
    first, second, other = (each.power_kw for each in rig.chargers)
    assert (first + second, other) == pytest.approx((FULL_KW, FULL_KW), abs=0.35)
    with time_machine.travel(rig.time):
        assert re.search(r"west holds [12] car", evagg("status").stdout)
    await rig.stop()
    assert set(inbox_rows("stays")["charger_id"]) == {"CP1", "CP2", "CP3"}


async def test_a_pattern_must_match_a_listed_charger(rig, evagg):
    rig.add(), rig.add(), rig.add()
    configure(circuits={"west": (7, "CP1", "CP9*")})
    with pytest.raises(InputError, match=r"No charger listed at default matches 'CP9\*' of west"):
        Config.read()
    configure(circuits={"west": (7, "CP1")})
    assert [evagg("chargers", "remove", name).returncode for name in ("CP1", "CP2")] == [2, 0]
    assert set(Config.read().chargers) == {"CP1", "CP3"}


class Lot:
    """Six chargers on nested and overlapping circuits, and what each driver's page has stated."""

    def __init__(self, rig, web, rng):
        self.rig, self.web, order = rig, web, rng.permutation(PORTS)
        self.circuits = [(order[:2], 7), (order[:4], rng.uniform(9, 16)), (order[3:], rng.uniform(7, 14))]
        named = {f"c{n}": (kw, *(f"CP{at + 1}" for at in own)) for n, (own, kw) in enumerate(self.circuits)}
        configure(named, import_limit_kw=(limit_kw := rng.uniform(12, 22)))
        self.circuits.append((order, limit_kw))
        self.tokens, self.stated_kwh, self.uptakes, self.news_at = {}, {}, {}, 0.0

    async def run_minute(self):
        for _ in range(6):
            offered_kw = [each.offered_amps() * FULL_KW / 32 for each in self.rig.chargers]
            await self.rig.run(10, tick_s=10)
            power_kw = np.array([each.power_kw for each in self.rig.chargers])
            assert all(power_kw[own].sum() <= limit_kw + 1e-6 for own, limit_kw in self.circuits)
            for at in np.flatnonzero(power_kw):
                if (uptake := power_kw[at] / max(offered_kw[at], power_kw[at])) < self.uptakes.get(
                    at, 1
                ) - 0.02:
                    self.uptakes[at], self.news_at = uptake, self.rig.time

    async def visit(self, at, form=None):
        """A page may lower what it has stated only just after an outage, or after a car proves slower."""
        self.tokens[at] = self.tokens.get(at) or self.rig.link(str(at)).rpartition("/")[2]
        address = f"{self.rig.gateway.page_url}/{self.tokens[at]}"
        text = words(await (self.web.post(address, data=form) if form else self.web.get(address)))
        if found := re.search(r"(?:Promised:|Expect about) ([\d.]+) kWh", text):
            kwh, before_kwh = float(found[1]), self.stated_kwh.get(at, 0.0)
            self.stated_kwh[at] = kwh if self.has_news else max(kwh, before_kwh)
            assert kwh >= self.stated_kwh[at] - 0.5, f"{before_kwh} was withdrawn late: {text}"

    @property
    def has_news(self):
        return self.rig.time - self.news_at <= KNOWN_WITHIN_S


@pytest.mark.parametrize("seed", a_few(range(12), quick=["2"]))
async def test_no_circuit_is_passed_and_no_promise_is_broken_unannounced(rig, seed):
    rng = np.random.default_rng(seed)
    async with httpx.AsyncClient(follow_redirects=True, trust_env=False) as web:
        lot, budget_kw = Lot(rig, web, rng), rng.choice([0, 5, 50])
        for hour in range(2):
            post_bid(NINE + 3600 * hour, site_limit_kw=float(budget_kw))
        chargers = await rig.open(*["1.6", "2.0.1"] * (PORTS // 2), kind=Brisk)
        await rig.serve_pages()
        comes, leaves = rng.integers(1, 25, PORTS), rng.integers(50, MINUTES, PORTS)
        asks, wanted_kwh = comes + rng.integers(0, 10, PORTS), rng.uniform(1, 6, PORTS).round(1)
        has_wish, hurries = rng.random(PORTS) < 0.75, comes + rng.integers(0, 120, PORTS)
        cut_off, cut_at, dies_at = rng.integers(PORTS), *rng.integers(35, 160, 2)
        is_gateway_down, kept = False, 0
        rig.time = NINE + 60
        for minute in range(1, MINUTES):
            if minute == dies_at:
                await rig.stop()
            if minute == dies_at + 15:
                await rig.start()
                await rig.serve_pages()
            was_down, is_gateway_down = is_gateway_down, rig.gateway is None
            for at, charger in enumerate(chargers):
                is_down = is_gateway_down or (at == cut_off and cut_at <= minute < cut_at + 15)
                if is_down == bool(charger.socket) or was_down:
                    await (charger.cut() if is_down else rig.reconnect(charger))
                    await rig.tick()
                    lot.news_at = rig.time
            for at, charger in enumerate(chargers):
                if minute == comes[at]:
                    kinds = [{}, {}, {"most_amps": 16}, {"tapers_at_kwh": 0.8 * wanted_kwh[at]}]
                    await charger.plug_in(Car(str(at), **rng.choice(kinds)))
                if charger.car and not is_gateway_down:
                    if minute == asks[at] and has_wish[at]:
                        await lot.visit(at, need(f"{9 + leaves[at] // 60}:{leaves[at] % 60}", wanted_kwh[at]))
                    await lot.visit(at, {"action": "charge_now"} if minute == hurries[at] else None)
                if minute == leaves[at]:
                    if at in lot.stated_kwh and not is_gateway_down:
                        assert charger.car.taken_kwh >= lot.stated_kwh[at] - 0.5
                        kept += 1
                    await charger.unplug()
            await lot.run_minute()
        assert kept

    # With every port busy and the gateway dead, the defaults alone must keep each limit.
    await rig.stop()
    for charger in chargers:
        await charger.plug_in(Car("late", share=1))
    for _ in range(14):
        await lot.run_minute()
    assert all(charger.power_kw for charger in chargers)
