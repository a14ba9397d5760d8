"""Whole days of live operation. The clocks go back on 2024-11-03, and 2024-11-11 is a holiday."""

import json
import threading
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import date, timedelta

import pandas as pd
import pytest

from evagg_core.clock import HOUR, local_time
from evagg_core.stays.generate import generate_fleet
from evagg_core.store.sql import connect
from evagg_core.store.tables.decisions import BIDS, PLANS, SET_POINTS
from evagg_core.store.tables.market import SIGNAL_SAMPLES
from evagg_core.store.tables.operations import MESSAGES
from evagg_core.store.tables.results import DAYS, DEPARTURES, SETTLEMENTS
from tests.live.simulation import Mishaps, deliver, run_flow, run_on, slots
from tests.live.world import MINUTE, at, check_live_equals_backtest, market_for, write_config
from tests.support import backtest, fleet_file

CREDITS = ["energy_credit_usd", "capability_credit_usd", "performance_credit_usd"]
CORRECTED_HOUR = at("2024-11-01 10:00")


@dataclass(frozen=True)
class Period:
    last: str
    days: tuple[int, ...]  # of November
    hours: range
    run_on_every: timedelta
    outage: tuple[str, str]
    pjm_outage: tuple[str, str]
    kill_share: float
    least_kills: int

    @property
    def is_whole(self):
        return len(self.days) > 2

    def slots(self):
        def is_kept(local):
            is_busy = local.weekday() < 5 and local.day != 31 and 8 <= local.hour <= 13
            is_eve = local.day in (31, 3) and local.hour in (15, 16)
            return self.is_whole or is_busy or is_eve or (local.day, local.hour) == (3, 1)

        return slots("2024-10-31 15:00", self.last, is_kept)


SHORT = Period(
    "2024-11-04 13:00",
    (1, 4),
    range(9, 13),
    timedelta(days=30),
    ("2024-11-01 11:00", "2024-11-02 11:00"),
    ("2024-11-04 09:00", "2024-11-04 10:00"),
    kill_share=0.6,
    least_kills=5,
)
FORTNIGHT = Period(
    "2024-11-15 23:00",
    (1, 4, 5, 6, 7, 8, 12, 13, 14, 15),
    range(7, 20),
    timedelta(days=1),
    ("2024-11-05 11:00", "2024-11-06 11:00"),
    ("2024-11-07 08:00", "2024-11-08 08:00"),
    kill_share=0.4,
    least_kills=50,
)
PERIODS = [pytest.param(SHORT, id="short"), pytest.param(FORTNIGHT, id="whole")]


def prepare(world, period):
    if period.is_whole:
        fleet = str(fleet_file(generate_fleet(40, seed=1), "forty.csv"))
        write_config(first_hour=7, last_hour=19, fleet=fleet, window_days=56, pjm_recheck_days=45)
    else:
        write_config(pjm_recheck_days=45)
    where = {"pnode_id": 1}
    world.pjm.correct("rt_hrl_lmps", CORRECTED_HOUR, at("2024-11-06 09:00"), where, total_lmp_rt=123.0)


def finish(world, period):
    """Go on past 5 December, when PJM posts November's mileage."""
    last = date(2024, 11, period.days[-1])
    start = f"{last + timedelta(days=1)} 12:30"
    run_on(world, start, start)
    assert set(world.read(SETTLEMENTS).query("regulation_mw > 0")["status"]) == {"provisional"}
    run_on(world, start if period.is_whole else "2024-12-05 12:30", "2024-12-06 12:30", period.run_on_every)

    revisions = world.read(SETTLEMENTS, hour_utc=CORRECTED_HOUR, with_superseded=True)
    assert list(revisions["revision"]) == list(range(1, len(revisions) + 1))
    assert list(revisions["is_current"]) == [False] * (len(revisions) - 1) + [True]
    unverified, verified, corrected = revisions["rt_lmp_usd_mwh"].unique()
    assert (unverified, corrected) == (pytest.approx(verified + 1.5), 123)
    assert revisions["energy_credit_usd"].iloc[-1] == pytest.approx(-123 * revisions["metered_mwh"].iloc[-1])

    # Runs leave nothing of their own behind, however many there were, and however they ended.
    assert not list(world.settings.inbox.iterdir())
    assert not list(world.settings.outbox.iterdir())  # all are over a week old
    for table in (folder for folder in world.store.root.glob("[!.]*") if folder.is_dir()):
        most = 17 if table.name == SIGNAL_SAMPLES.name else 4  # the days, or the months, that it spans
        assert sum(path.is_file() for path in table.rglob("*")) <= most, table.name


@pytest.mark.slow
@pytest.mark.parametrize("period", PERIODS)
def test_punctual_days_end_final_and_equal_to_a_backtest(unplanned, period):
    world = unplanned
    prepare(world, period)
    for flow, due in period.slots():
        world.clock.set(due)
        if flow == "hourly":
            deliver(world, due)
        assert not run_flow(flow, world.settings, world.clock, due)
        if period.is_whole and flow == "hourly" and due > at("2024-10-31 16:00"):
            assert not world.problems()
    finish(world, period)

    bids, settled = world.read(BIDS), world.read(SETTLEMENTS)
    hours = [local_time(date(2024, 11, day), hour) for day in period.days for hour in period.hours]
    assert list(bids["hour_utc"]) == hours
    assert set(bids["status"]) == {"bid"}
    assert set(hours) <= set(settled["hour_utc"])
    assert set(settled["status"]) == set(world.read(DAYS)["status"]) == {"final"}
    assert set(settled["score_method"].dropna()) == {"two_second"}
    assert set(world.read(DAYS)["cars_basis"]) == {"modelled", "observed"}

    backtest(world.store, date(2024, 11, 1), date(2024, 11, period.days[-1]), *world.settings.sites)
    check_live_equals_backtest(world.store)
    assert settled[CREDITS[1]].sum() > 0

    assert [body["hour_utc"] for body in world.hook.accepted("bid")] == [f"{h:%FT%T}Z" for h in hours]
    assert [int(body["operating_day"][-2:]) for body in world.hook.accepted("notice")] == list(period.days)


@pytest.mark.slow
@pytest.mark.parametrize("period", PERIODS)
def test_kills_duplicates_late_runs_and_outages_lose_and_double_nothing(unplanned, period):
    world = unplanned
    prepare(world, period)
    mishaps, delivered = Mishaps(world, seed=1, kill_share=period.kill_share), []
    with _reader(world) as reads:
        for flow, due in period.slots():
            if flow == "hourly":
                deliver(world, due)
                delivered.append(due.replace(minute=0) - HOUR)
            world.pjm.is_down = at(period.pjm_outage[0]) <= due < at(period.pjm_outage[1])
            if not at(period.outage[0]) <= due < at(period.outage[1]):
                mishaps.run(flow, due)
    finish(world, period)
    print(f"{mishaps.kills} kills, {len(reads)} reads")
    assert mishaps.kills >= period.least_kills
    assert max(reads) > 0

    # Only the day whose whole eve fell in the outage has no plan.
    days = [date(2024, 11, day) for day in period.days if day != 6]
    assert list(world.read(PLANS)["operating_day"]) == list(world.read(DAYS)["operating_day"]) == days
    bids, settled = world.read(BIDS).set_index("hour_utc"), world.read(SETTLEMENTS)
    assert list(bids.index) == [local_time(day, hour) for day in days for hour in period.hours]
    assert set(bids["status"]) == {"bid", "not_bid"}
    made = bids[bids["status"] == "bid"]
    assert (made["made_at"] <= made.index - timedelta(minutes=35)).all()
    assert settled["hour_utc"].is_unique
    assert set(bids.index) <= set(settled["hour_utc"])
    assert set(settled["status"]) == {"final"}
    for _, revisions in world.read(SETTLEMENTS, with_superseded=True).groupby("hour_utc"):
        assert list(revisions["revision"]) == list(range(1, len(revisions) + 1))
    _check_whole(world.store)
    assert world.read(DEPARTURES)["shortfall_kwh"].sum() == 0
    assert (world.read(DAYS)["cars"] > 0).all()
    samples = world.read(SIGNAL_SAMPLES)["time_utc"].dt.floor("h").value_counts()
    assert (samples[delivered] == 1800).all()

    bodies = {}
    for post in world.hook.posts:
        assert post.at < at(post.body["send_by"])
        assert bodies.setdefault(post.key, post.body) == post.body
    offered_mw = {at(b["hour_utc"]): b["regulation_mw"] for b in bodies.values() if b["kind"] == "bid"}
    assert offered_mw == pytest.approx(made["regulation_mw"][list(offered_mw)].to_dict())
    # A bid goes undelivered only if its run was killed and no other came before the gate. That is alerted.
    messages = world.read(MESSAGES, kind="bid").set_index("hour_utc")
    assert list(messages.index) == list(made.index)
    alerts = {body["id"][:19] for body in world.alarm.accepted("alert")}
    for hour in set(made.index) - set(offered_mw):
        assert f"{made['operating_day'][hour]}-not_sent" in alerts
        if pd.isna(messages["written_at"][hour]):
            assert settled.set_index("hour_utc")["regulation_mw"][hour] == 0


@pytest.mark.slow
def test_a_day_since_the_redesign_with_a_gate_of_65_ends_final_and_equal_to_a_backtest(unplanned):
    world, day = unplanned, date(2026, 3, 9)  # the clocks went forward the day before
    write_config(gate_minutes=65)
    market_for(world.pjm, date(2026, 1, 1), date(2026, 3, 14))
    assert not world.ingest("2026-03-08 15:00").failures
    assert not world.plan("2026-03-08 16:00").failures
    for hour in range(7, 14):
        deliver(world, due := local_time(day, hour) + 45 * MINUTE)
        assert not world.hour(due).failures
    assert [at(body["send_by"]) for body in world.hook.accepted("bid")] == [
        at(f"{day} {hour:02}:55") for hour in range(7, 11)
    ]
    assert set(world.read(SETTLEMENTS)["status"]) == {"provisional"}
    assert not world.ingest("2026-03-10 12:00").failures
    assert not world.hour("2026-03-10 12:45").failures
    assert set(world.read(SETTLEMENTS)["status"]) == {"final"}
    backtest(world.store, day, day, *world.settings.sites)
    check_live_equals_backtest(world.store)


def _check_whole(store):
    """Each of these pairs is written in one commit, so neither half is ever seen alone."""
    with connect(store, names := [table.name for table in (BIDS, SET_POINTS, DAYS, SETTLEMENTS)]) as sql:
        bids, points, days, hours = (sql.table(name).to_arrow_table().to_pandas() for name in names)
    shared_kw = points.groupby("hour_utc")["regulation_kw"].sum().reindex(bids["hour_utc"], fill_value=0)
    assert list(shared_kw) == pytest.approx(list(1000 * bids["regulation_mw"]), abs=1e-6)
    assert set(points["hour_utc"]) <= set(bids["hour_utc"])
    summed_usd = hours.groupby("operating_day")[CREDITS].sum().sum(axis=1)
    assert list(summed_usd.reindex(days["operating_day"], fill_value=0)) == pytest.approx(
        list(days["credit_usd"])
    )
    return len(bids)


@contextmanager
def _reader(world):
    """Keep reading: through the store, as plain Parquet with no lock, and the outbox."""
    store, outbox, stop = world.store, world.settings.outbox, threading.Event()
    reads, errors = [], []

    def read():
        try:
            while not stop.wait(0.2):
                for name in ("bids", "settlements", "messages"):
                    for path in (store.root / name).rglob("*.parquet"):
                        with path.open("rb") as file:
                            assert len(pd.read_parquet(file))
                for path in outbox.glob("*.json"):
                    with suppress(FileNotFoundError):
                        assert json.loads(path.read_text())["id"] == path.stem
                reads.append(_check_whole(store))
        except BaseException as error:
            errors.append(error)

    thread = threading.Thread(target=read)
    thread.start()
    try:
        yield reads
    finally:
        stop.set()
        thread.join()
    if errors:
        raise errors[0]
