"""A live week in which PJM splits regulation, under names that evagg has never seen."""

from pathlib import Path

import pandas as pd
import pytest

from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.market import OBSERVATIONS
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from tests.data_miner import START
from tests.live.world import at

CHANGE = at("2024-10-30 00:00")  # a Wednesday
UP_USD_MW, DOWN_USD_MW, UNVERIFIED_ERROR = 40, 25, 1.5
SETTING = """
[pjm_regulation_names]
rmccp_up = ["capability_clearing_price", "Raise"]
rmccp_down = ["lower_price", "Lower"]
harmless = "lower_mw"
"""


def split(pjm):
    """The intraday feed keeps its old column for up and gains two. The bill gets a row for each product."""
    prices, bill = pjm._rows["reg_prices"], pjm._rows["reg_zone_prelim_bill"]
    columns = ["capability_clearing_price", "lower_price", "lower_mw"]
    prices.loc[prices[START] >= CHANGE, columns] = [UP_USD_MW + UNVERIFIED_ERROR, DOWN_USD_MW, 400]
    late = bill[bill[START] >= CHANGE].assign(rmpcp=None)
    products = [late.assign(way="Raise", rmccp=UP_USD_MW), late.assign(way="Lower", rmccp=DOWN_USD_MW)]
    pjm._rows["reg_zone_prelim_bill"] = pd.concat([bill[bill[START] < CHANGE], *products], ignore_index=True)


def run_hours(world, day, hours):
    for hour in hours:
        world.hour(f"{day} {hour:02}:15")


def check_the_day_of_the_change(world):
    """Run Wednesday to its 09:15, when the operator has just added the setting."""
    run_hours(world, "2024-10-30", [8])
    [alert] = [body for body in world.alarm.accepted("alert") if body["problem"] == "fetch_failed"]
    assert "the column lower_price; the column lower_mw" in alert["text"]
    assert "pjm_regulation_names = {" in alert["text"]
    assert world.store.read(OBSERVATIONS, CHANGE, at("2024-11-05"), series=["rmccp", "rmccp_up"]).empty

    with Path("evagg.toml").open("a") as file:
        file.write(SETTING)
    run_hours(world, "2024-10-30", [9])

    bids = world.read(BIDS).set_index("hour_utc")
    stopped, resumed = (bids.loc[at(f"2024-10-30 {hour}")] for hour in ("09:00", "10:00"))
    offers = ["regulation_up_mw", "regulation_down_mw"]
    assert (list(stopped[offers]), stopped["reason"]) == ([0, 0], "reg_prices needs pjm_regulation_names")
    assert (resumed[offers] > 0).all()
    sent = [[body[name] for name in offers] for body in world.hook.accepted("bid")[-2:]]
    assert sent == [[0, 0], list(resumed[offers])]
    assert "fetch_failed" not in world.problems()


def test_nothing_is_offered_until_the_names_are_set(world):
    split(world.pjm)
    world.plan("2024-10-29 16:00")
    check_the_day_of_the_change(world)


@pytest.mark.slow
def test_a_week_across_the_change(world):
    split(world.pjm)
    run_hours(world, "2024-10-29", range(8, 14))
    world.plan("2024-10-29 16:00")
    check_the_day_of_the_change(world)
    for day, first_hour in (("2024-10-30", 10), ("2024-10-31", 8), ("2024-11-01", 8), ("2024-11-04", 8)):
        if day == "2024-11-04":
            world.plan("2024-11-03 16:00")
        run_hours(world, day, range(first_hour, 14))
        assert not world.ingest(f"{day} 15:30").failures
        world.plan(f"{day} 16:00")
    run_hours(world, "2024-11-04", [17])

    assert not world.problems() & {"fetch_failed", "old_prices", "ingest_behind", "unsettled_hours"}
    days = world.read(DAYS)
    assert (days["is_active"].sum(), days["short_stays"].sum()) == (5, 0)
    hours = world.read(SETTLEMENTS).merge(world.read(BIDS), on="hour_utc", suffixes=("", "_bid"))
    before, after = (
        hours[hours["hour_utc"] < CHANGE],
        hours[hours["hour_utc"].between(CHANGE, at("2024-11-02"))],
    )
    assert before["capability_credit_usd"].sum() > 0 == before["up_credit_usd"].sum()
    assert after["is_price_verified"].all()
    for way, usd_mw in (("up", UP_USD_MW), ("down", DOWN_USD_MW)):
        score = after[f"{way}_score"].where(after[f"{way}_score"] >= 0.25, 0)
        assert list(after[f"{way}_credit_usd"]) == pytest.approx(
            list(after[f"regulation_{way}_mw"] * score * usd_mw)
        )
        assert after.set_index("hour_utc")[f"{way}_credit_usd"][at("2024-10-30 10:00")] > 0
