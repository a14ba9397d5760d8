import sqlite3
from contextlib import closing
from pathlib import Path

import pandas as pd
import pytest

from evagg_chargers import inbox
from evagg_chargers.journal import Journal
from evagg_chargers.lot.drivers import read_drivers
from evagg_chargers.ocpp.readings import read_meter_values
from evagg_core import InputError
from tests.chargers.rig import NINE, configure, inbox_rows, list_drivers, post_bid
from tests.chargers.simulated import FULL_KW, Car, iso, unix

pytestmark = pytest.mark.anyio
CARD = "04A2B3C4D5E6F7"


def event(rig, kind, sequence, register_wh, ago_s=0, **more):
    values = [{"timestamp": iso(rig.time - ago_s), "sampledValue": [{"value": register_wh}]}]
    about = {"transactionInfo": {"transactionId": "t"}, "evse": {"id": 1}, "meterValue": values}
    return {"eventType": kind, "seqNo": sequence, "timestamp": iso(rig.time - ago_s)} | about | more


async def test_a_charge_becomes_a_stay_and_its_meters_and_the_card_is_kept_nowhere(rig, version):
    list_drivers([(CARD.lower(), "17:30", 12)])
    charger, came = await rig.open(version), rig.time
    await charger.plug_in(car := Car(CARD))
    await charger.call(
        "StartTransaction" if charger.is_v16 else "TransactionEvent", {"idTag": CARD}
    )  # set aside
    await rig.run(120)
    await charger.unplug()
    written = b"".join(path.read_bytes() for path in Path("chargers").iterdir())
    (stay,) = await rig.stays()
    assert (stay.arrival_utc, stay.left_utc) == (iso(came), iso(came + 120))
    assert (stay.departure_utc, stay.wanted_kwh, stay.discharge_kw) == ("2024-10-29T21:30:00Z", 12, 0)
    assert stay.energy_kwh == pytest.approx(car.taken_kwh, abs=0.001)
    written += b"".join(path.read_bytes() for path in Path("inbox").iterdir())
    assert CARD.encode() not in written.upper()
    assert charger.key.encode() not in written
    meters = pd.concat(map(pd.read_csv, sorted(Path("inbox").glob("*-meters-*"))))
    lot = meters[meters["vehicle_id"].isna()].dropna(subset="power_kw")
    assert pd.to_datetime(lot["time_utc"]).diff().max() == pd.Timedelta(seconds=10)
    assert lot["power_kw"].iloc[-1] == pytest.approx(0.95 * FULL_KW, abs=0.001)


async def test_a_whole_stay_made_offline_is_booked_at_its_own_times_and_steers_nothing(rig, version):
    post_bid(site_limit_kw=0)
    charger = await rig.open(version)
    await charger.cut()
    came = rig.time
    await charger.plug_in(car := Car(CARD))
    await rig.run(300)
    await charger.unplug()
    await rig.run(200)
    await charger.connect(rig.port, boot=False)
    await charger.send_status()
    rest = [charger.queue.pop() for _ in range(5)]
    await charger.flush()
    await rig.run(4)
    charger.queue.extend(reversed(rest))
    await charger.flush()
    (stay,) = await rig.stays()
    assert (stay.arrival_utc, stay.left_utc) == (iso(came), iso(came + 300))
    assert stay.energy_kwh == pytest.approx(car.taken_kwh, abs=0.001)
    assert "TxProfile" not in str(charger.asked[6:])


async def test_the_lots_register_puts_late_energy_in_the_hour_that_it_flowed(rig):
    rig.time = NINE + 3500
    online, offline = await rig.open("1.6", "2.0.1")
    await offline.cut()
    await online.plug_in(first := Car("first"))
    await offline.plug_in(second := Car("second"))
    await rig.run(NINE + 3600 - rig.time)
    by_ten_kwh = first.taken_kwh + second.taken_kwh
    await rig.run(100)
    await rig.reconnect(offline)
    await rig.stop()
    meters = pd.concat(map(pd.read_csv, sorted(Path("inbox").glob("*-meters-*"))))
    registers = meters[meters["vehicle_id"].isna()].dropna(subset="energy_kwh").groupby("time_utc")
    assert dict(registers["energy_kwh"].last()) == {
        iso(NINE): 0,
        iso(NINE + 3600): pytest.approx(by_ten_kwh, abs=0.002),
    }


async def test_a_restart_in_mid_charge_loses_and_repeats_nothing(rig, version):
    charger = await rig.open(version)
    await charger.plug_in(car := Car(CARD))
    await rig.run(58)
    charger.sample()
    unanswered = charger.queue[0]
    await charger.flush()
    await rig.stop()
    charger.queue.append(unanswered)
    await rig.run(60)
    await rig.start()
    await rig.reconnect()
    await charger.unplug()
    (stay,) = await rig.stays()
    assert stay.energy_kwh == pytest.approx(car.taken_kwh, abs=0.001)
    assert not inbox_rows("meters").duplicated().any()
    assert not inbox_rows("stays").duplicated().any()


async def test_a_message_is_on_disk_by_the_time_it_is_answered_and_unanswered_if_it_cannot_be(rig):
    charger = await rig.open("1.6")
    await charger.plug_in(Car(CARD))
    with closing(sqlite3.connect("chargers/journal.sqlite")) as other:
        assert other.execute("SELECT count(*) FROM waiting WHERE kind = 'stays'").fetchone() == (1,)
    rig.gateway.journal._db.execute("PRAGMA query_only = ON")
    await charger.unplug()
    assert [action for action, *_ in charger.queue] == ["StopTransaction"]
    assert isinstance(rig.gateway.failure, sqlite3.Error)
    await rig.stop()
    await rig.start()
    await rig.reconnect()
    assert (await rig.stays())[0].left_utc == iso(rig.time)


@pytest.mark.parametrize("step", ["release", "rename"])
def test_a_kill_while_writing_the_inbox_delivers_each_row_once(monkeypatch, step):
    def die(*_):
        raise SystemExit

    with closing(Journal(Path("journal"))) as journal, monkeypatch.context() as patch:
        journal.queue("signal", "2024-10-29T13:00:00Z", 0.5)
        patch.setattr(Journal if step == "release" else Path, step, die)
        with pytest.raises(SystemExit):
            inbox.deliver(journal, Path("inbox"))
    with closing(Journal(Path("journal"))) as journal:
        inbox.deliver(journal, Path("inbox"))
    assert [path.read_text() for path in Path("inbox").iterdir()] == [
        "time_utc,value\n2024-10-29T13:00:00Z,0.5\n"
    ]


async def test_a_stop_by_card_is_not_an_unplug(rig):
    charger = await rig.open("1.6")
    for register in (1000, 2000):
        asked = {"connectorId": 1, "idTag": CARD, "meterStart": register, "timestamp": iso(rig.time)}
        started = await charger.call("StartTransaction", asked)
        await rig.run(20)
        asked = {"transactionId": started["transactionId"], "meterStop": register + 1000, "reason": "Local"}
        await charger.call("StopTransaction", asked | {"timestamp": iso(rig.time)})
        await rig.run(20)
    assert inbox_rows("stays")["left_utc"].isna().all()
    await charger.send_status()
    (stay,) = await rig.stays()
    assert (stay.left_utc, stay.energy_kwh) == (iso(rig.time), 2)


async def test_events_out_of_order_add_their_energy_and_revive_nothing(rig):
    charger = await rig.open("2.0.1")
    await rig.run(60)
    for asked in (
        event(rig, "Updated", 1, 1500, ago_s=30),
        event(rig, "Ended", 3, 3000, ago_s=10, triggerReason="EVDeparted"),
        event(rig, "Started", 0, 1000, ago_s=40, offline=True),
        event(rig, "Updated", 2, 2000, ago_s=20, offline=True),
    ):
        await charger.call("TransactionEvent", asked)
    (stay,) = await rig.stays()
    assert (stay.energy_kwh, stay.left_utc) == (2, iso(rig.time - 10))


async def test_a_card_that_follows_the_start_still_names_the_stay(rig):
    list_drivers([(CARD, "17:30", 12)])
    charger = await rig.open("2.0.1")
    await charger.call("TransactionEvent", event(rig, "Started", 0, 1000))
    await rig.run(10)
    await charger.call("TransactionEvent", event(rig, "Updated", 1, 1000, idToken={"idToken": CARD}))
    (stay,) = await rig.stays()
    assert (stay.vehicle_id[:5], stay.wanted_kwh) == ("card-", 12)


async def test_a_register_that_is_reset_counts_on(rig):
    charger = await rig.open("2.0.1")
    for sequence, register in enumerate((9000, 9500, 100, 300, 9e9, 400)):
        await charger.call("TransactionEvent", event(rig, "Updated", sequence, register))
        await rig.run(10)
    assert (await rig.stays())[0].energy_kwh == 0.8


async def test_one_card_on_two_chargers_is_two_cars(rig):
    for charger in await rig.open("1.6", "2.0.1"):
        await charger.plug_in(Car("FREE"))
    assert len({stay.vehicle_id for stay in await rig.stays()}) == 2


async def test_a_guess_comes_from_the_defaults_and_then_cautiously_from_the_cards_past(rig):
    configure(default_stay_hours=3, default_energy_kwh=11)
    charger = await rig.open("1.6")
    for day, (hours, kwh) in enumerate([(8, 6), (6, 9), (9, 7), (1, 1)]):
        rig.time = NINE + 86_400 * day + 1800 * (day == 3) + 10
        await charger.plug_in(Car(CARD))
        rig.time += 3600 * hours
        charger.register_wh += 1000 * kwh
        await charger.unplug()
        await rig.tick()
    await rig.stop()
    stays = inbox_rows("stays").drop_duplicates("arrival_utc")
    hours = [(unix(s.departure_utc) - unix(s.arrival_utc)) / 3600 for s in stays.itertuples()]
    assert list(stays["basis"]) == ["default", "history", "history", "history"]
    assert (hours[0], stays["wanted_kwh"].iloc[0], stays["driver_id"].nunique()) == (3, 11, 1)
    assert hours[3] < 6  # the shortest so far
    assert stays["wanted_kwh"].iloc[3] == 7  # the median


async def test_a_guess_that_is_too_small_grows(rig):
    configure(default_energy_kwh=0.2, first_energy_kwh=0, default_stay_hours=0.25)
    post_bid(site_limit_kw=4)
    charger = await rig.open("1.6")
    await charger.plug_in(Car(CARD))
    await rig.run(240)
    assert charger.power_kw > 3
    (stay,) = await rig.stays()
    assert stay.wanted_kwh > stay.energy_kwh > 0.2


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("b,soon,5,", "row 3.*departure"),
        ("b,,5,", "row 3.*17:30"),
        ("b,17:00,-5,", "row 3.*wanted_kwh"),
        ("A,17:00,5,", "row 3.*listed above"),
        ("b,17:00,5,7", "row 3.*cannot discharge"),
    ],
)
def test_a_bad_row_of_drivers_is_named(row, message):
    Path("drivers.csv").write_text(f"card,departure,wanted_kwh,discharge_kw\na,17:00,5,0\n{row}\n")
    with pytest.raises(InputError, match=message):
        read_drivers(Path("drivers.csv"))


def test_a_card_of_digits_stays_text():
    list_drivers([("00123", "5:30 PM", 5), ("1e5", "08:00", 6)])
    assert read_drivers(Path("drivers.csv")) == {"00123": (63_000, 5), "1E5": (28_800, 6)}


@pytest.mark.parametrize(
    ("samples", "register_wh", "power_kw"),
    [
        ([{"value": 1.5, "unitOfMeasure": {"unit": "kWh", "multiplier": 1}}], 15_000, None),
        (
            [{"value": "5", "phase": "L1"}, {"value": "6", "phase": "L2"}, {"value": "9", "phase": "N"}],
            11,
            None,
        ),
        ([{"value": "10", "measurand": "Current.Import"}, {"value": "200", "measurand": "Voltage"}], None, 2),
        ([{"value": "NaN"}, {"value": "3", "measurand": "Power.Active.Import", "unit": "kW"}], None, 3),
    ],
)
def test_units_and_phases(samples, register_wh, power_kw):
    (reading,) = read_meter_values([{"sampledValue": samples}], volts=240)
    assert (reading.register_wh, reading.power_kw) == (register_wh, power_kw)
