"""The store and the gateway's folder that abbedb9 wrote still work. `evening.py` says what they hold.

A later release may decide differently, so nothing here depends on a particular bid, budget or guess.
"""

import asyncio
import csv
import hashlib
import itertools
import json
import shutil
import sqlite3
from collections import Counter
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest
import time_machine

from evagg_core import query
from tests.chargers.rig import Rig, inbox_rows
from tests.chargers.simulated import Car, Charger
from tests.live import evening
from tests.live.evening import BUILDING_KW, LOT_KW, STOPPED_AT, TUESDAY
from tests.live.released import RELEASED, check_fields, lost_rows, printed
from tests.live.reports import award, drop, when
from tests.live.world import at

# Live runs write over some rows of these tables. This is the condition for those that must stay.
KEPT_BY_RUNS = dict.fromkeys(["heartbeats", "fetches"], "false")
KEPT_BY_RUNS |= dict.fromkeys(["building_loads", "loads", "bills"], "run <> 'live'")
# The vehicle id that the release gave each card.
IDS = {
    "OPEN16": "card-87b58c6872f12bcb",
    "OPEN201": "card-a50d15c87b791e39",
    "SHORT": "card-ddbc859db32576d0",  # it always stayed an hour, and took 4 kWh
    "LONG": "card-dbac58964e695b1c",  # three hours, and 12 kWh
    "LISTED": "card-b77b04b8fd661a64",  # in the drivers file
}


def test_the_store_opens_whole(evagg, monkeypatch):
    monkeypatch.setenv("PJM_API_KEY", "a-key")  # as the runbook has it for every command
    evening.unpack()
    assert lost_rows("parquet_store") == []
    assert printed(evagg("check", "--json")).items() >= {"is_sound": True, "files": []}.items()

    with time_machine.travel(STOPPED_AT):
        result = evagg("status", "--json")
    status = json.loads(result.stdout)
    assert result.returncode == status["needs_attention"]
    check_fields(status, "status", "status-meters-and-chargers")
    sites = {site["site"]: site for site in status["sites"]}
    assert {name for name, site in sites.items() if site["is_paused"]} == {"south"}
    assert [charger["is_online"] for charger in sites["office"]["chargers"]] == [True] * 8

    assert evagg("report").returncode == 0
    assert all(name in Path("report.html").read_text() for name in ("october", *sites))

    Path("parquet_store/bids/copy.parquet").touch()
    check_fields(printed(evagg("check", "--json"), exit_code=1), "check")


@pytest.fixture
def released(unplanned):
    shutil.rmtree("parquet_store")
    evening.unpack()
    return unplanned


def test_the_half_day_is_finished_and_each_kind_of_message_keeps_its_fields(released, evagg):
    def hour(after, moment):
        drop(released, evening.readings(after, moment), "meters.csv")
        assert not released.hour(moment).failures

    def operate(time, *command):
        with time_machine.travel(when(time)):
            assert evagg(*command).returncode == 0

    sent_before = {path: path.read_bytes() for path in Path("outbox").iterdir()}
    drop(released, [award("20:30", "21:00", 0.1) | {"site": "east"}], "awards.csv")
    hour(f"{TUESDAY} 19:15", f"{TUESDAY} 20:15")
    operate("20:16", "resume", "--site", "south")
    hour(f"{TUESDAY} 20:15", f"{TUESDAY} 21:15")
    operate("21:16", "pause", "--site", "north")
    hour(f"{TUESDAY} 21:15", f"{TUESDAY} 22:15")
    drop(released, evening.stays(TUESDAY, has_left=True), "stays.csv")
    hour(f"{TUESDAY} 22:15", "2024-10-30 00:15")

    evening.unpack("as-released")
    assert lost_rows("as-released/parquet_store", KEPT_BY_RUNS) == []
    assert printed(evagg("check", "--json"))["is_sound"]
    assert not list(Path("inbox").rglob("*.csv"))
    check_books()
    assert {path: path.read_bytes() for path in sent_before} == sent_before
    assert not {post.key for post in released.hook.posts} & {path.stem for path in sent_before}
    check_messages(released)


def check_books():
    today = f"run = 'live' AND operating_day = '{TUESDAY}'"
    bid = query(f"SELECT site, count(*) FROM bids WHERE {today} AND status <> 'not_bid' GROUP BY 1")
    assert dict(bid.to_numpy()) == {"north": 5, "south": 5, "office": 24}
    settled_kwh = query(f"SELECT site, 1000 * sum(metered_mwh) FROM settlements WHERE {today} GROUP BY 1")
    assert dict(settled_kwh.to_numpy()) == pytest.approx({site: 6 * kw for site, kw in LOT_KW.items()})
    days = query(f"SELECT site, cars FROM days WHERE {today} AND cars_basis = 'observed'")
    assert dict(days.to_numpy()) == evening.CARS

    # Two days of the building, and two evenings of the cars.
    (bill,) = query("FROM bills WHERE run = 'live'").itertuples()
    energy_kwh, peak_kw = 48 * BUILDING_KW + 12 * LOT_KW["office"], BUILDING_KW + LOT_KW["office"]
    assert (bill.site, bill.month) == ("office", "2024-10")
    assert (bill.energy_kwh, bill.peak_kw) == pytest.approx((energy_kwh, peak_kw))
    assert bill.bill_usd == pytest.approx(0.10 * energy_kwh + 10 * peak_kw)


def check_messages(world):
    def sent(site, hour):
        own = (body for body in world.hook.accepted("bid") if body["site"] == site)
        return sorted((b for b in own if at(b["hour_utc"]) == when(hour)), key=lambda body: body["revision"])

    assert all(
        post.body == json.loads(Path(f"outbox/{post.key}.json").read_text()) for post in world.hook.posts
    )
    (budget,) = sent("office", "21:00")
    check_fields(budget, "bid")
    assert 0 <= budget["site_limit_kw"] <= 60

    awarded = sent("north", "20:00")[-1]  # which changes a bid that the release made
    check_fields(awarded, "bid", "set-points", "pool")
    assert (at(awarded["starts_at"]), awarded["regulation_mw"]) == (when("20:30"), 0.1)
    assert awarded["revision"] > 1

    (paused,) = sent("south", "21:00")
    assert (paused["status"], paused["regulation_mw"]) == ("charge_only", 0)

    pooled, withdrawn = sent("north", "22:00")
    check_fields(pooled, "bid", "set-points", "pool")
    check_fields(withdrawn, "bid", "pool")
    assert (pooled["status"], pooled["pool"]) == ("bid", "east")
    assert (withdrawn["status"], withdrawn["regulation_mw"], withdrawn["set_points"]) == (
        "charge_only",
        0,
        [],
    )

    check_fields(world.alarm.accepted("alert"), "alert")
    assert "no_gateway" in world.alerted()


def test_backtests_with_a_tariff_keep_their_fields(evagg, prefect_server):
    evening.unpack()
    day = ("--from", "2024-10-22", "--to", "2024-10-22", "--site", "office", "--workers", 1)
    runs = printed(evagg("backtest", *day, "--policy", "adaptive", "--policy", "base", "--json"))["runs"]
    assert len(runs) == 2
    for run in runs:
        check_fields(run, "backtest", "backtest-tariff")


def rig_on_released_folder():
    """Return a rig whose five chargers are as they were when the gateway stopped."""
    evening.unpack()
    rig = Rig()
    rig.time = STOPPED_AT.timestamp()
    for number in range(1, 6):
        version = "1.6" if number % 2 else "2.0.1"
        rig.chargers.append(Charger(f"CP{number}", f"made-up-key-{number}", rig.now, version))
    open_transactions = {"OPEN16": 130243760, "OPEN201": "CP2-1730243760"}
    for charger, (card, transaction) in zip(rig.chargers, open_transactions.items(), strict=False):
        charger.car, charger.transaction = Car(card, taken_kwh=0.407), {"id": transaction}
        charger.register_wh, charger.power_kw, charger._sequence = 100_407, 6.323, itertools.count(25)
    return rig


def run_gateway(rig, story):
    async def run():
        try:
            await rig.start()
            await rig.reconnect()
            await story()
        finally:
            await rig.stop()

    asyncio.run(run())
    assert not [fault for charger in rig.chargers for fault in charger.faults]


def plain(cell):
    """Spell a cell of the journal and one of a CSV alike."""
    try:
        return float(cell)
    except (TypeError, ValueError):
        return cell or ""


def test_the_gateway_delivers_the_waiting_rows_once_and_carries_on_the_open_transactions():
    rig = rig_on_released_folder()
    with closing(sqlite3.connect("chargers/journal.sqlite")) as journal:
        waiting = [
            (kind, json.loads(cells)) for kind, cells in journal.execute("SELECT kind, cells FROM waiting")
        ]
    cars = [charger.car for charger in rig.chargers[:2]]

    async def leave():
        await rig.run(20)
        for charger in rig.chargers[:2]:
            await charger.unplug()

    run_gateway(rig, lambda: rig.run(60))
    run_gateway(rig, leave)  # a second start must not deliver them again

    delivered = Counter(
        (kind, *(plain(row[name]) for name in header.split(",")))
        for kind, header in RELEASED["headers"]["gateway"].items()
        for path in Path("inbox").glob(f"*-{kind}-*.csv")
        for row in csv.DictReader(path.read_text().splitlines())
    )
    assert [delivered[kind, *map(plain, cells)] for kind, cells in waiting] == [1] * 76

    stays = {stay.vehicle_id: stay for stay in asyncio.run(rig.stays())}
    assert set(stays) == {IDS[car.card] for car in cars}
    for car in cars:
        stay = stays[IDS[car.card]]
        assert (at(stay.arrival_utc), at(stay.left_utc).timestamp()) == (when("19:16"), rig.time)
        assert car.taken_kwh > 0.407
        assert stay.energy_kwh == pytest.approx(car.taken_kwh, abs=0.002)


def test_the_gateway_knows_each_card_and_its_habits():
    rig = rig_on_released_folder()

    async def arrive():
        for charger, card in zip(rig.chargers[2:], ("SHORT", "LONG", "LISTED"), strict=True):
            await charger.plug_in(Car(card))
        await rig.run(4)

    Path("chargers/state.json").unlink()
    run_gateway(rig, arrive)
    first_reports = inbox_rows("stays").drop_duplicates("vehicle_id").set_index("vehicle_id")
    assert set(first_reports.index) == set(IDS.values())
    short, long, listed = (first_reports.loc[IDS[card]] for card in ("SHORT", "LONG", "LISTED"))
    assert pd.Timestamp(short["departure_utc"]) < pd.Timestamp(long["departure_utc"])
    assert short["wanted_kwh"] < long["wanted_kwh"]
    assert (at(listed["departure_utc"]), listed["wanted_kwh"]) == (when("22:30"), 9)
    check_fields(json.loads(Path("chargers/state.json").read_text()), "state")


def test_a_charger_joins_the_list_and_the_others_stay_as_they_were(evagg):
    def listed():
        return [json.loads(line) for line in Path("chargers/list.jsonl").read_text().splitlines()]

    evening.unpack()
    before, rating = listed(), {"site": "office", "amps": 16, "volts": 230, "phases": 3, "ports": 2}
    key = evagg("chargers", "add", "CP9", *(f"--{name}={value}" for name, value in rating.items())).stdout
    added = rating | {"id": "CP9", "key_sha256": hashlib.sha256(key.strip().encode()).hexdigest()}
    for was, now in zip([*before, added], listed(), strict=True):
        assert was.items() <= now.items()
