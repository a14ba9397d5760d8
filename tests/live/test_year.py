"""A year of live operation for the paper's lot and a pool of two tariff lots, with every kind of mishap."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from evagg_core.clock import DAY, HOUR, calendar_days, local_time, working_days
from evagg_core.market.rules import REDESIGN
from evagg_core.store.check import check
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.market import SIGNAL_SAMPLES
from evagg_core.store.tables.operations import MESSAGES
from evagg_core.store.tables.results import DAYS, DEPARTURES, SETTLEMENTS
from evagg_core.store.tables.retail import BILLS, LOADS
from evagg_core.store.tables.setup import OBSERVED_CARS
from tests.live import year as y
from tests.live.world import at

CREDITS = ["energy_credit_usd", "capability_credit_usd", "performance_credit_usd"]
CENT = {"abs": 0.005, "rel": 0}


@pytest.mark.slow
def test_a_year_unattended(empty):
    year = y.Year(empty)
    for day in calendar_days(y.FIRST, y.LAST):
        year.live(day)
    year.finish()
    _print_figures(year)
    for each in CHECKS:
        each(year, empty)


def _each_mishap_happened_and_was_alerted(year, world):
    assert year.mishaps.kills >= 50
    assert set(year.failures) <= {y.FULL_DISK, y.NO_PJM, *calendar_days(y.DAMAGED, y.REPAIRED)}
    alerts = {(body["id"][:10], body["problem"]) for body in world.alarm.accepted("alert")}
    for day, problem in (
        (y.FULL_DISK, "bid_failed"),
        (y.NO_PJM, "fetch_failed"),
        (y.DAMAGED, "damaged_files"),
    ):
        assert (str(day), problem) in alerts
    bids = world.read(BIDS)
    troubled = bids[(bids["site"] == "paper") & bids["operating_day"].isin([y.NO_PJM, y.DAMAGED])]
    assert list(troubled["status"]) == ["bid"] * 26
    paused = bids[
        (bids["site"] == "east") & bids["hour_utc"].between(local_time(y.PAUSED, 1), local_time(y.RESUMED))
    ]
    assert "paused" in set(paused["reason"])
    assert not paused["regulation_mw"].any()
    corrected = world.read(SETTLEMENTS, site="paper", hour_utc=y.CORRECTED_HOUR, with_superseded=True)
    assert corrected["rt_lmp_usd_mwh"].iloc[0] != corrected["rt_lmp_usd_mwh"].iloc[-1] == y.CORRECTED_USD_MWH


def _nothing_is_lost(year, world):
    assert not check(world.store)
    assert not list(world.settings.inbox.iterdir())
    assert (
        len(world.read(OBSERVED_CARS)) == year.stays == len(_ours(world, DEPARTURES).query("site != 'paper'"))
    )
    start, end = local_time(y.FIRST), local_time(y.LAST + DAY)
    assert len(world.store.read(SIGNAL_SAMPLES, start, end, columns=["value"])) == 1800 * (
        (end - start) // HOUR
    )
    days, bids = _ours(world, DAYS), _ours(world, BIDS)
    assert set(days["status"]) == {"final"}
    for site in y.POOL:
        assert list(days["operating_day"][days["site"] == site]) == calendar_days(y.FIRST, y.LAST)
        assert list(bids["hour_utc"][bids["site"] == site]) == list(
            pd.date_range(start, end - HOUR, freq="h")
        )
    # A plan that was killed, with no later run that evening, is the only way to miss a day.
    missed = set(working_days(y.FIRST, y.LAST)) - set(days["operating_day"][days["site"] == "paper"])
    alerts = world.alarm.accepted("alert")
    assert missed <= {
        date.fromisoformat(a["id"][:10]) for a in alerts if (a["problem"], a["site"]) == ("no_plan", "paper")
    }


def _nothing_is_sent_twice(year, world):
    """A run that is killed between a post and its record repeats it, with the same key and body."""
    bodies = {}
    for post in world.hook.posts:
        assert post.at < at(post.body["send_by"])
        assert bodies.setdefault(post.key, post.body) == post.body
    assert len(world.hook.posts) - len(bodies) <= year.mishaps.kills + year.mishaps.doubles
    assert set(bodies) <= set(world.read(MESSAGES)["message_id"])
    sent = [
        ((b["site"], at(b["hour_utc"])), b["regulation_mw"]) for b in bodies.values() if b["kind"] == "bid"
    ]
    assert len(dict(sent)) == len(sent)
    offered_mw = world.read(BIDS).set_index(["site", "hour_utc"])["regulation_mw"]
    assert dict(sent) == pytest.approx(offered_mw[list(dict(sent))].to_dict())


def _no_driver_is_short(year, world):
    left = _ours(world, DEPARTURES)
    assert not left["shortfall_kwh"].any()
    assert (left["final_kwh"] >= left["wanted_kwh"] - left["out_of_reach_kwh"] - 1e-6).all()
    assert not left["out_of_reach_kwh"][left["site"] != "paper"].any()


def _each_month_adds_up(year, world):
    days, hours, left = (_by_month(world.read(table)) for table in (DAYS, SETTLEMENTS, DEPARTURES))
    for key, own in days.items():
        credit_usd = hours[key][CREDITS].sum().sum() if key in hours else 0
        rewards_usd = left[key]["reward_usd"].sum() if key in left else 0
        assert own["profit_usd"].sum() == pytest.approx(credit_usd - rewards_usd, **CENT), key

    loads = _by_month(world.read(LOADS))
    for bill in world.read(BILLS).itertuples():
        load, own = loads[bill.site, bill.month], days[bill.site, bill.month]
        for power_kw, billed_usd in (
            (load["cars_kw"], bill.bill_usd),
            (load["plain_kw"], bill.plain_bill_usd),
        ):
            by_hand_usd = y.ENERGY_USD_KWH * power_kw.sum() / 4 + y.DEMAND_USD_KW * power_kw.max()
            assert billed_usd == pytest.approx(by_hand_usd, abs=0.0051)
        if bill.month < f"{y.LAST:%Y-%m}":  # its last day is not over
            saved_usd = (own["value_usd"] - own["profit_usd"]).sum()
            assert saved_usd == pytest.approx(bill.plain_bill_usd - bill.bill_usd, **CENT), bill
    drawn_kwh = _ours(world, LOADS).groupby(["site", "operating_day"])["cars_kw"].sum() / 4
    assert drawn_kwh.to_dict() == pytest.approx(year.drawn_kwh, abs=1e-3)


def _every_hour_is_paid_at_pjms_last_price(year, world):
    hours = _ours(world, SETTLEMENTS)
    prices = year.market.assign(
        rt_lmp=year.market["rt_lmp"].mask(year.market.index == y.CORRECTED_HOUR, y.CORRECTED_USD_MWH)
    )
    paper = hours[hours["site"] == "paper"].join(prices["rt_lmp"], on="hour_utc")
    assert list(paper["energy_credit_usd"]) == pytest.approx(
        list(-paper["metered_mwh"] * paper["rt_lmp"]), **CENT
    )
    offers = hours[hours["awarded_mw"] > 0].assign(is_pool=hours["site"] != "paper")
    offers = offers.groupby(["is_pool", "hour_utc"], as_index=False).agg(
        paid_usd=("capability_credit_usd", "sum"), mw=("awarded_mw", "sum"), score=("score", "first")
    )
    lost = (1 - offers["score"].where(offers["score"] >= 0.25, 0)).to_numpy()
    weights = np.array([_weights_of_a_miss(world, hour) for hour in offers["hour_utc"]])
    full_usd = offers["mw"] * offers["hour_utc"].map(prices["rmccp"])
    most_usd, least_usd = (full_usd * (1 - lost * each) for each in weights.T)
    assert offers["paid_usd"].between(least_usd - 0.0051, most_usd + 0.0051).all()
    assert set(offers["is_pool"]) == {False, True}


def _weights_of_a_miss(world, hour):
    """Return the least and most that a miss can cost, as a multiple of what it takes off the hour's score.

    Since the redesign each five minutes is paid on its own score, so a miss costs more where less was asked.
    """
    if hour < local_time(REDESIGN):
        return 1, 1
    asked = world.store.read(SIGNAL_SAMPLES, hour, hour + HOUR)["value"].abs().to_numpy()
    sizes = asked[::5].reshape(12, -1).mean(axis=1)
    return sizes.mean() / sizes.max(), sizes.mean() / sizes.min()


def _an_hour_costs_little_more_at_the_end(year, world):
    first, last = (np.mean(cost.calls) for cost in year.costs.values())
    assert last <= 1.5 * first


CHECKS = (
    _each_mishap_happened_and_was_alerted,
    _nothing_is_lost,
    _nothing_is_sent_twice,
    _no_driver_is_short,
    _each_month_adds_up,
    _every_hour_is_paid_at_pjms_last_price,
    _an_hour_costs_little_more_at_the_end,
)


def _ours(world, table):
    rows = world.read(table)
    return rows[rows["operating_day"] <= y.LAST]


def _by_month(rows):
    return dict(iter(rows.groupby([rows["site"], rows["operating_day"].astype(str).str[:7]])))


def _print_figures(year):
    world, (first, last) = year.world, year.costs.values()
    print(f"\n{year.runs} runs, {year.mishaps.kills} kills, {year.mishaps.doubles} doubled")
    print(f"{len(world.hook.posts)} posts, {len({post.key for post in world.hook.posts})} messages")
    print(f"An hour: {np.mean(first.calls):,.0f} then {np.mean(last.calls):,.0f} calls")
    print(f"An hour: {np.mean(first.cpu_s):.2f} then {np.mean(last.cpu_s):.2f} s of CPU")
    files = (
        pd.DataFrame(
            (path.relative_to(world.store.root).parts[0], path.stat().st_size / 1e6)
            for path in world.store.root.glob("[a-z]*/**/*.parquet")
        )
        .groupby(0)[1]
        .agg(files="size", mb="sum")
    )
    print(files.round(1).to_string(), files.sum().round(1).to_dict())
