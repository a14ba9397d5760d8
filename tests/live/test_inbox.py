"""Telemetry and observed cars, as files in the inbox."""

import gzip
import threading
from datetime import date

import pytest
import time_machine

from evagg_core.live.inbox.intake import Inbox
from evagg_core.store.tables.decisions import BIDS, SET_POINTS
from evagg_core.store.tables.market import SIGNAL_SAMPLES
from evagg_core.store.tables.setup import OBSERVED_CARS
from tests.live.world import at, cars_csv, signal_csv, stored_bytes

DAY = date(2024, 10, 29)
SIGNAL = signal_csv(at("2024-10-29 07:00"))
CARS = cars_csv(DAY, ["a", "b"])
BAD_FILES = {
    "cut-in-a-number.csv": (SIGNAL[:-3], "half written"),
    "cut-short.json": ('[{"time_utc": "2024-10-29T11:00:00Z", "val', "JSON"),
    "cut-short.xlsx": (b"PK\x03\x04" + bytes(40), "cut-short.xlsx"),
    "empty.csv": ("", "empty.csv"),
    "in-percent.csv": ("time_utc,value\n2024-10-29T11:00:00Z,55\n", "55"),
    "tomorrow.csv": (signal_csv(at("2024-10-30 07:00")), "has not come yet"),
    "prices.csv": ("datetime_beginning_utc,rmccp,rmpcp\n2024-10-29T11:00:00,20,2\n", "evagg import"),
    "overfull.csv": (cars_csv(DAY, ["x"], soc_pct=140), "arrival_soc_pct"),
    "elsewhere.csv": (cars_csv(DAY, ["x"], site="annex"), "no such site"),
    "misspelt.csv": (cars_csv(DAY, ["x"], flor_soc_pct=50), "Rename it to floor_soc_pct"),
    "meter.csv": ("time_utc,vehicle_id,energy_kw\n2024-10-29T11:00:00Z,a,5\n", "Rename it to energy_kwh"),
    "unread.csv": ("time_utc,vehicle_id,volts\n2024-10-29T11:00:00Z,a,230\n", "has no readings"),
    "award.csv": ("start_utc,end_utc,mw\n2024-10-29T13:00:00Z,2024-10-29T14:00:00Z,1\n", "awarded_mw"),
    "paid.csv": (cars_csv(DAY, ["x"], is_paid="maybe"), "is_paid must be"),
    "left-first.csv": (cars_csv(DAY, ["x"], left_utc="2024-10-29T01:00:00Z"), "left_utc is before"),
}


@pytest.fixture
def inbox(world):
    world.clock.set(at("2024-10-29 08:15"))
    return Inbox(world.store, world.settings, world.clock.now)


def test_bad_files_are_set_aside_whole_with_their_reasons_and_good_ones_get_in(world, inbox):
    dropped = {name: world.drop(name, content).read_bytes() for name, (content, _) in BAD_FILES.items()}
    world.drop("signal.csv", SIGNAL)
    world.drop("cars.csv", CARS)
    outcome = world.hour("2024-10-29 08:15")

    assert not outcome.failures
    assert len(outcome.notes) == len(BAD_FILES)
    aside = inbox.folder / "rejected"
    assert list(inbox.folder.iterdir()) == [aside]
    for name, (_, cause) in BAD_FILES.items():
        assert (aside / name).read_bytes() == dropped[name]
        assert cause in (aside / f"{name}.reason.txt").read_text()
    assert len(world.read(SIGNAL_SAMPLES)) == 1800
    assert list(world.read(OBSERVED_CARS)["vehicle_id"]) == ["a", "b"]
    assert list(world.read(BIDS)["status"]) == ["bid"]
    assert world.alerted() == ["rejected_files"]


def test_a_second_bad_file_of_one_name_does_not_replace_the_first(world, inbox):
    for content in ("first", "second"):
        world.drop("bad.csv", content)
        inbox.take()
    aside = inbox.folder / "rejected"
    assert [(aside / name).read_text() for name in ("bad.csv", "2-bad.csv")] == ["first", "second"]


def test_files_still_being_written_are_left_for_the_next_run(world, inbox):
    lines = SIGNAL.splitlines(keepends=True)
    draft, growing = world.drop("cars.csv.tmp", CARS), inbox.folder / "signal.csv"
    growing.write_text(lines.pop(0))
    stop = threading.Event()

    def grow():
        with growing.open("a") as file:
            while not stop.wait(0.05):
                print(lines.pop(0), end="", file=file, flush=True)
            file.writelines(lines)

    writer = threading.Thread(target=grow)
    writer.start()
    reasons = inbox.take()
    stop.set()
    writer.join()
    assert not reasons
    assert set(inbox.folder.iterdir()) == {draft, growing}
    assert world.read(SIGNAL_SAMPLES).empty

    world.drop("signal.csv", growing.read_text())
    inbox.take()
    assert len(world.read(SIGNAL_SAMPLES)) == 1800


def test_a_car_sent_twice_changes_nothing_and_a_new_report_is_a_revision(world, inbox):
    world.drop("cars.csv", CARS)
    inbox.take()
    before = stored_bytes(world.store)
    world.clock.sleep(60)
    world.drop("again.csv", CARS)
    inbox.take()
    assert stored_bytes(world.store) == before

    world.drop("left.csv", cars_csv(DAY, ["a"], left_utc="2024-10-29T12:10:00Z"))
    inbox.take()
    rows = world.read(OBSERVED_CARS, with_superseded=True)
    assert list(zip(rows["vehicle_id"], rows["revision"], strict=True)) == [("a", 1), ("a", 2), ("b", 1)]


def test_observed_cars_take_the_modelled_fleets_place_and_end_shadow_mode(world):
    world.hour("2024-10-29 08:15")
    assert world.status()["sites"][0]["is_shadow"]
    names = ["007", "<b>{x}</b>", "../up", "it's"]
    world.drop("cars.csv", cars_csv(DAY, names))
    world.hour("2024-10-29 09:15")

    modelled, observed = world.outbox("bid")
    assert (modelled["is_shadow"], observed["is_shadow"]) == (True, False)
    assert {point["vehicle_id"] for point in observed["set_points"]} == set(names)
    assert not world.status()["sites"][0]["is_shadow"]


def test_a_stay_with_no_discharge_kw_is_never_asked_to_feed_back(world):
    world.drop("cars.csv", cars_csv(DAY, list("abcdefghijkl"), discharge_kw=None, is_paid="FALSE"))
    world.hour("2024-10-29 08:15")
    points = world.read(SET_POINTS)
    assert len(points) == 12
    assert (points["base_kw"] - points["regulation_kw"] >= -1e-6).all()
    assert list(world.read(OBSERVED_CARS)["is_paid"]) == [False] * 12


def test_a_files_name_and_cells_steer_no_terminal_and_call_no_channel(world, evagg):
    name = "\x1b[2J\nAll is well.csv"
    world.drop(name, cars_csv(DAY, ["x"], soc_pct="<!channel> @here"))
    (note,) = world.hour("2024-10-29 08:15").notes
    (alert,) = world.alarm.accepted("alert")
    with time_machine.travel(at("2024-10-29 08:16")):
        status = evagg("status").stdout
    refusal = evagg("bill", name, name).stderr
    for text in (note, alert["text"], status, refusal):
        assert "\\x1b[2J" in text
        assert "\x1b" not in text
    assert "\nAll is well" not in status
    assert "!channel" in alert["text"]
    assert not set("<>@") & set(alert["text"])


def test_whatever_a_command_prints_is_printable_but_data_is_left_as_it_is(world, evagg):
    (world.store.root / "plans" / "\x1b[2J.parquet").touch()
    assert "\\x1b[2J.parquet" in evagg("check").stdout
    assert evagg("query", "--format", "csv", "SELECT 'a' || chr(27) AS b").stdout == "b\na\x1b\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_a_report_with_no_last_line_break_costs_only_its_last_row(world, inbox, encoding):
    world.drop("whole.csv", cars_csv(DAY, ["c"]).encode(encoding))
    world.drop("cars.csv", cut := CARS[:-2].encode(encoding))
    (note,) = inbox.take()
    assert "row 3: it does not end with a line break" in note
    assert list(world.read(OBSERVED_CARS)["vehicle_id"]) == ["a", "c"]
    assert (inbox.folder / "rejected/cars.csv").read_bytes() == cut


def test_packed_awards_do_not_wait_for_the_hourly_run(world, inbox):
    world.drop("cars.csv", CARS)
    assert not inbox.has_awards()
    world.drop("a.csv.gz", gzip.compress(b"start_utc,end_utc,awarded_mw\n" * 9))
    assert inbox.has_awards()
