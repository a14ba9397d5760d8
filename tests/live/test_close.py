"""`evagg close`. Each active day pays $5, which its drivers share by their hours plugged in."""

import csv
import io
import shutil
from collections import Counter
from contextlib import closing
from datetime import date
from decimal import Decimal
from pathlib import Path

import pytest
import time_machine

from evagg_chargers.journal import Journal
from evagg_core import query
from evagg_core.store import layout
from evagg_core.store.tables.payouts import CLOSED_MONTHS, PAYOUTS
from evagg_core.store.tables.results import DAYS, DEPARTURES
from tests.live import evening, released
from tests.live.reports import report, run_at, settle, stay
from tests.live.test_release_format_2 import IDS
from tests.live.world import CARS, at, write_config
from tests.support import backtest, fleet_file, fleet_of


@pytest.fixture
def world(unplanned):
    """Tuesday is planned for one car, so that no share of its $5 is over twice the notice's rate."""
    write_config(fleet=str(fleet_file(fleet_of(CARS[0]), "one.csv")))
    run_at(unplanned, "2024-10-28 16:00").plan("default")
    return unplanned


@pytest.fixture
def close(evagg):
    def run(moment, *arguments, exit_code=0):
        with time_machine.travel(at(moment)):
            result = evagg("close", *arguments)
        assert result.returncode == exit_code, result.stderr
        result.rows = list(csv.DictReader(io.StringIO(result.stdout)))
        return result

    return run


def owed(result):
    return {row["driver_id"]: (row["reward_usd"], row["adjustment_usd"]) for row in result.rows}


def came(day, name, left="13:00"):
    return stay(name, f"{day} 08:00", f"{day} 13:00", f"{day} {left}")


def book(world, moment, *stays):
    assert not report(world, moment, stays)
    run_at(world, moment).settle("default")


def plan(world, eve):
    world.ingest(f"{eve} 15:30")
    run_at(world, f"{eve} 16:00").plan("default")


def test_three_months_with_late_stays_and_corrections_add_up_to_the_books_and_never_change(world, close):
    first, second, third = "2024-10-29", "2024-11-05", "2024-12-03"
    book(world, f"{first} 14:00", came(first, "ann"), came(first, "bob"))
    october = close("2024-11-01 09:00", "2024-10")
    assert owed(october) == {"ann": ("2.50", "0.00"), "bob": ("2.50", "0.00")}

    plan(world, "2024-11-04")
    book(world, f"{second} 14:00", came(second, "ann"), came(first, "cy"))  # October is now $5 / 3 each
    again = close("2024-11-09 09:00", "2024-10")
    assert (again.stdout, "wait for the next close, for 3 driver(s)" in again.stderr) == (
        october.stdout,
        True,
    )
    november = close("2024-12-01 09:00", "2024-11")
    assert owed(november) == {"ann": ("5.00", "-0.83"), "bob": ("0.00", "-0.83"), "cy": ("0.00", "1.66")}

    plan(world, "2024-12-02")
    # Bob left after 2.5 hours, so October is $2, $1 and $2. And Ann shared November with Dee.
    late = came(first, "bob", left="10:30"), came(second, "dee")
    book(world, f"{third} 14:00", came(third, "bob"), *late)
    december = close("2025-01-01 00:00", "2024-12")
    assert owed(december) == {
        "ann": ("0.00", "-2.17"),
        "bob": ("5.00", "-0.67"),
        "cy": ("0.00", "0.34"),
        "dee": ("0.00", "2.50"),
    }

    paid = Counter()
    for month, result in (("2024-10", october), ("2024-11", november), ("2024-12", december)):
        assert close("2025-02-01 09:00", month).stdout == result.stdout
        for row in result.rows:
            paid[row["driver_id"]] += Decimal(row["total_usd"])
    books = query("SELECT vehicle_id, sum(reward_usd::DECIMAL(9, 2))::TEXT FROM departures GROUP BY 1")
    assert {name: str(usd) for name, usd in paid.items()} == dict(books.to_numpy())
    assert paid.total() == world.read(DAYS)["rewards_usd"].sum() == 15
    assert len(query("FROM payouts")) == 9


def test_it_says_what_is_unsettled_or_provisional_and_an_empty_month_stays_closed(world, close):
    early = close("2024-11-01 00:00", "2024-10")
    assert (early.rows, early.stdout.startswith("month,site,driver_id,reward_usd,")) == ([], True)
    assert "default: $5.00 is not settled yet, and so left out: 2024-10-29." in early.stderr
    book(world, "2024-11-01 00:15", came("2024-10-29", "ann"))
    again = close("2024-11-01 09:00", "2024-10")
    assert again.stdout == early.stdout
    assert "$5.00 is still provisional: 2024-10-29." in again.stderr
    assert sum(Decimal(row["adjustment_usd"]) for row in close("2024-12-01 09:00", "2024-11").rows) == 5


def test_it_says_what_was_promised_on_a_day_with_no_stay(unplanned, close):
    write_config(bid_in_shadow=False)
    plan(unplanned, "2024-10-28")
    settle(unplanned, "14:00")
    assert "$5.00 is promised, but no stay was reported" in close("2024-11-01 09:00", "2024-10").stderr


def test_modelled_cars_are_never_paid_and_hold_up_no_real_driver(world, close):
    settle(world, "14:00")
    assert "all for modelled cars" in close("2024-11-01 09:00", "2024-10", exit_code=2).stderr
    assert world.read(CLOSED_MONTHS).empty
    for eve in ("2024-11-04", "2024-11-05"):
        plan(world, eve)
    book(world, "2024-11-06 14:00", came("2024-11-06", "car-0"))
    november = close("2024-12-01 09:00", "2024-11")
    assert owed(november) == {"car-0": ("5.00", "0.00")}
    assert "$5.00 is for modelled cars, and so left out: 2024-11-05." in november.stderr
    assert close("2025-01-01 09:00", "2024-12").rows == []


def test_what_an_earlier_release_paid_stands_and_gets_ids(close):
    released.unpack(3)
    october = close("2024-11-02 09:00", "2024-10").rows
    assert sum(Decimal(row["total_usd"]) for row in october) == 2000
    assert len({row["payout_id"] for row in october}) == 202
    assert close("2024-12-01 09:00", "2024-11").rows == []


def test_months_close_in_order_so_that_a_restore_pays_no_adjustment_twice(world, close):
    book(world, "14:00", came("2024-10-29", "ann"))
    assert "close 2024-10 before 2024-11" in close("2024-12-01 09:00", "2024-11", exit_code=2).stderr
    tried = close("2024-11-01 09:00", "2024-10", "--dry-run")
    assert world.read(CLOSED_MONTHS).empty
    assert close("2024-11-01 09:00", "2024-10").stdout == tried.stdout

    book(world, "2024-11-02 14:00", came("2024-10-29", "bob"))
    shutil.copytree("parquet_store", "backup")
    november = close("2024-12-01 09:00", "2024-11")
    assert owed(november) == {"ann": ("0.00", "-2.50"), "bob": ("0.00", "2.50")}
    shutil.rmtree("parquet_store")
    shutil.copytree("backup", "parquet_store")
    assert "close 2024-11 before 2024-12" in close("2025-01-01 09:00", "2024-12", exit_code=2).stderr
    ids = [
        [row["payout_id"] for row in each.rows] for each in (november, close("2025-01-01 09:00", "2024-11"))
    ]
    assert ids[0] == ids[1]
    assert tried.rows[0]["payout_id"] not in ids[0]
    assert close("2025-01-01 09:00", "2024-12").rows == []


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["2024-10"], "2024-10 is not over. Close it after 2024-11-01 00:00 EDT"),
        (["2024-13"], "Write it like 2026-03"),
        (["October"], "Write it like 2026-03"),
        (["2023-10"], "no day of a run named 'live' before 2023-11-01"),
        (["2024-09", "--run", "other"], "a run named 'other'"),
        (["2024-09", "--cards", "absent.csv"], "absent.csv"),
    ],
)
def test_bad_input_exits_2_and_closes_nothing(world, close, arguments, cause):
    assert cause in close("2024-10-31 23:59", *arguments, exit_code=2).stderr
    assert world.read(CLOSED_MONTHS).empty


@pytest.mark.parametrize("table", [PAYOUTS, CLOSED_MONTHS, DEPARTURES], ids=lambda table: table.name)
def test_a_damaged_or_lost_file_stops_the_close_and_no_bid(world, close, evagg, table):
    book(world, "14:00", came("2024-10-29", "ann"))
    close("2024-11-01 09:00", "2024-10")
    (path,) = layout.files(world.store.root, table, {})
    shutil.copy(path, "backup.parquet")
    path.write_bytes(b"not Parquet")
    assert "is damaged" in close("2024-12-01 09:00", "2024-11", exit_code=1).stderr
    assert evagg("check", "--repair").returncode == 0
    assert "Restore both from a backup" in close("2024-12-01 09:00", "2024-11", exit_code=1).stderr
    shutil.copy("backup.parquet", path)
    assert close("2024-12-01 09:00", "2024-11").rows == []


def test_sites_and_backtests_close_apart(unplanned, close):
    write_config([{"name": "north"}, {"name": "south", "fixed_reward_usd": 9}])
    backtest(unplanned.store, date(2024, 10, 22), date(2024, 10, 22), *unplanned.settings.sites)
    moment, asked = "2024-11-01 09:00", ["2024-10", "--run", "test"]
    assert "Choose from: north, south" in close(moment, *asked, "--site", "nrth", exit_code=2).stderr
    assert [row["total_usd"] for row in close(moment, *asked, "--site", "south").rows] == ["1.50"] * 6
    assert list(unplanned.read(CLOSED_MONTHS, run="test")["site"]) == ["south"]
    assert Counter(row["site"] for row in close(moment, *asked).rows) == {"north": 6, "south": 6}


def test_cards_show_whose_row_is_whose_and_no_cell_is_a_formula(world, close):
    evening.unpack("released")  # whose gateway gave these cards their ids
    shutil.copytree("released/chargers", "chargers")
    names = [IDS["SHORT"], IDS["LONG"], "=1+1", "a,b;é"]
    book(world, "14:00", *(came("2024-10-29", name) for name in names))
    Path("staff.csv").write_text("Name;Card\nSam; short\nLou;LONG\nNo card;\nNever came;OPEN16\n")
    with closing(Journal(Path("chargers/journal.sqlite"))) as gateway:
        gateway.put("gateway", "anything", 1)  # a write that is under way
        result = close("2024-11-01 09:00", "2024-10", "--cards", "staff.csv")
    cards = {row["driver_id"]: row["card"] for row in result.rows}
    assert cards == {IDS["SHORT"]: "short", IDS["LONG"]: "LONG", "'=1+1": "", "a,b;é": ""}
    assert "2 driver(s) have no card in staff.csv" in result.stderr
    assert not any(b"LONG" in path.read_bytes() for path in world.store.root.rglob("*.parquet"))

    shutil.rmtree("chargers")
    refused = close("2024-11-01 09:00", "2024-10", "--cards", "staff.csv", exit_code=2)
    assert ("There is no journal" in refused.stderr, Path("chargers").exists()) == (True, False)
