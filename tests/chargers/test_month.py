"""Every scheduled run of a month, and its close, through bad readings, renamed sites and a restore."""

import io
from collections import Counter

import pandas as pd
import pytest
import time_machine

from evagg_core.clock import DAY, HOUR, local_day, local_time, working_days
from evagg_core.live.inbox.rejected import unusual_file
from evagg_core.store.check import check
from evagg_core.store.tables.decisions import BIDS, PLANS
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from evagg_core.store.tables.retail import BILLS
from tests.chargers import month as m
from tests.live.conftest import _world
from tests.live.world import at

pytestmark = [pytest.mark.slow, pytest.mark.anyio]
LOTS = {"default": "tariff", "north": "tariff", "paper": "paper", "campus": "paper"}
CREDITS = ["energy_credit_usd", "capability_credit_usd", "performance_credit_usd"]
DAILY_REWARDS_USD = 1000 + 750
CENT = {"abs": 0.0051, "rel": 0}


async def test_a_month_with_every_scheduled_run(rig, evagg, monkeypatch):
    def close(month, moment):
        with time_machine.travel(at(moment)):
            result = evagg("close", month)
        assert result.returncode == 0, result.stderr
        return result

    with _world(monkeypatch, rows={}) as world:
        month = m.Month(rig, world)
        await month.live()
        closes = [close("2025-02", "2025-03-01 09:00")]
        month.correct_and_settle()
        closes += [close("2025-02", "2025-03-07 09:00"), close("2025-03", "2025-04-01 09:00")]
        _each_hour_has_its_bid_and_one_message(world)
        _each_day_has_one_notice(world)
        _each_mishap_was_alerted_and_nothing_else_was_critical(world)
        _bad_readings_were_set_aside_and_changed_no_bill(month)
        _the_bill_is_that_of_what_the_cars_drew(month, world)
        _the_papers_books_add_up(month, world)
        _only_the_reported_drivers_are_paid(world, *closes)
        assert not check(world.store)
        _the_inbox_holds_only_a_note_of_the_stray_count(world.settings.inbox)


def _each_hour_has_its_bid_and_one_message(world):
    start, end = local_time(m.FIRST), local_time(m.LAST + DAY)
    due = [("tariff", hour) for hour in pd.date_range(start, end - HOUR, freq="h")]
    due += [("paper", local_time(day, h)) for day in working_days(m.FIRST, m.LAST) for h in m.OPERATING_HOURS]
    posts = [p for p in world.hook.posts if p.body["kind"] == "bid" and start <= at(p.body["hour_utc"]) < end]
    assert Counter((LOTS[p.body["site"]], at(p.body["hour_utc"])) for p in posts) == Counter(due)
    bids = world.read(BIDS, is_what_if=False).set_index(["site", "hour_utc"])
    for post in posts:
        assert post.at < at(post.body["send_by"])
        assert post.body["status"] == "bid"
        bid = bids.loc[post.body["site"], at(post.body["hour_utc"])]
        if m.BACKED_UP < post.at < m.RESTORED:
            assert bid["status"] == "not_bid"
        else:
            for name in ("charge_mw", "discharge_mw", "regulation_mw"):
                assert post.body[name] == pytest.approx(bid[name], abs=1e-6)


def _each_day_has_one_notice(world):
    """The day after the paper's lot is renamed has one under each name. The restore repeats none."""
    notices = Counter((LOTS[body["site"]], body["operating_day"]) for body in world.hook.accepted("notice"))
    due = Counter((lot, str(day)) for lot in ("tariff", "paper") for day in working_days(m.FIRST, m.LAST))
    assert notices == due + Counter([("paper", str(local_day(m.PAPER_RENAMED) + DAY))])


def _each_mishap_was_alerted_and_nothing_else_was_critical(world):
    alerts = [p for p in world.alarm.posts if p.body["kind"] == "alert"]
    alerts = [p for p in alerts if local_time(m.FIRST) <= p.at < local_time(m.LAST + DAY)]

    def told(posts):
        return {(p.at - 0.75 * HOUR, p.body["problem"], p.body["site"] or "") for p in posts}

    assert told(alerts) >= {
        (m.BAD_READINGS_OF_NOW, "rejected_files", ""),
        (m.BAD_READINGS_OF_NOW, "unusual_readings", "default"),
        (m.BAD_READINGS_OF_THE_PAST, "rejected_files", ""),
        (m.PAPER_RENAMED, "site_removed", "paper"),
        (m.MISNAMED, "site_removed", "default"),
        (m.MISNAMED, "rejected_files", ""),
    }
    assert told(p for p in alerts if p.body["severity"] == "critical") == {
        (m.RESTORED, "missed_gate", "default"),
        (m.RESTORED, "missed_gate", "campus"),
        (m.MISNAMED, "gateway_fault", ""),
        (m.NAMED_AGAIN, "missed_gate", "default"),
    }


def _bad_readings_were_set_aside_and_changed_no_bill(month):
    assert month.set_aside_rows == month.bad_rows > 0
    for before, after in zip(*month.bills_around_bad_readings, strict=True):
        assert len(before)
        pd.testing.assert_frame_equal(before, after)


def _the_bill_is_that_of_what_the_cars_drew(month, world):
    visits, days = month.lot.visits, _ours(world, DAYS, site="default")
    energy_kwh, peak_kw = sum(visit.car.taken_kwh for visit in visits), month.lot.load_kw.max()
    bills = world.read(BILLS, month="2025-02").set_index("site")
    bill = bills.loc["default"]
    assert bill["energy_kwh"] == pytest.approx(energy_kwh, abs=0.05)
    assert bill["peak_kw"] == pytest.approx(peak_kw, abs=0.01)
    assert bill["bill_usd"] == pytest.approx(
        m.ENERGY_USD_KWH * energy_kwh + m.DEMAND_USD_KW * peak_kw, abs=0.1
    )
    assert bill["bill_usd"] < bill["plain_bill_usd"]
    assert days["value_usd"].sum() == pytest.approx(bill["plain_bill_usd"] - bill["bill_usd"], **CENT)
    assert bills["bill_usd"]["north"] == 0
    assert days["stays"].sum() == len(visits)
    assert max(visit.under_plain_kwh for visit in visits if visit.card == m.CARDS[0]) < 0.01
    assert days["short_stays"].sum() == sum(visit.under_plain_kwh > 1 for visit in visits)


def _the_papers_books_add_up(month, world):
    days, hours = (_ours(world, table, site=["paper", "campus"]) for table in (DAYS, SETTLEMENTS))
    assert sorted(days["operating_day"]) == working_days(m.FIRST, m.LAST)
    waiting = days[days["status"] != "final"]  # for the signal that the restore lost
    assert list(waiting["operating_day"]) == [local_day(m.RESTORED)]
    assert waiting["is_signal_assumed"].all()
    assert (days["rewards_usd"][days["operating_day"] != m.LAST] == DAILY_REWARDS_USD).all()
    credits_usd = hours.groupby("operating_day")[CREDITS].sum().sum(axis=1)[days["operating_day"]]
    assert list(days["profit_usd"] + days["rewards_usd"]) == pytest.approx(list(credits_usd), **CENT)
    prices = month.market.loc[hours["hour_utc"]].set_axis(hours.index)
    scored_mw = hours["awarded_mw"] * hours["score"].where(hours["score"] >= 0.25, 0)
    assert scored_mw.any()
    for name, due_usd in (
        ("energy_credit_usd", -hours["metered_mwh"] * prices["rt_lmp"]),
        ("capability_credit_usd", scored_mw * prices["rmccp"]),
    ):
        assert list(hours[name]) == pytest.approx(list(due_usd), **CENT)


def _only_the_reported_drivers_are_paid(world, february, again, march):
    """The paper's lot was modelled, until seven stays of five hours were reported for its last day."""
    first, second, third = (pd.read_csv(io.StringIO(each.stdout)) for each in (february, again, march))
    assert (len(first), len(third)) == (0, 0)
    assert "campus: 2025-02 is not closed" in february.stderr
    usd_per_hour = _ours(world, PLANS, site="campus")["reward_usd_per_hour"].iloc[-1]
    assert list(second["driver_id"]) == [f"late-{n}" for n in range(7)]
    assert list(second["total_usd"]) == pytest.approx([2 * usd_per_hour * 5] * 7, abs=0.01)


def _the_inbox_holds_only_a_note_of_the_stray_count(inbox):
    notes = unusual_file(inbox, "default", local_day(m.BAD_READINGS_OF_NOW))
    assert set(inbox.rglob("*")) == {notes.parent, notes}
    (note,) = notes.read_text().splitlines()
    assert "energy_kwh is 120,000" in note


def _ours(world, table, **equals):
    rows = world.read(table, **equals)
    return rows[rows["operating_day"].between(m.FIRST, m.LAST)]
