"""The folder that cd2527e wrote, on made-up values, opens whole and finishes its day as it was planned.

`store-format-4.zip` has Tuesday 2024-10-29 whole, and Wednesday up to its 09:15 run.

- `north` has six cars on each day, from 08:00 to 13:00. On Wednesday its up and down offers are apart.
- `default` has the rate and, on Tuesday, the cars of `billed.py`, on a circuit of 60 kW. Its bills start on
  the 15th. Its gateway stopped on Wednesday at 09:17:50 with two cars charging, since 09:16.
"""

import pytest

from evagg_core import query
from tests.live.released import finish_open_stays, lost_rows, printed, unpack
from tests.live.test_split_regulation import split

WEDNESDAY = "2024-10-30"


def rows(sql):
    return query(sql).to_numpy().tolist()


def test_the_store_opens_whole(evagg, monkeypatch):
    monkeypatch.setenv("PJM_API_KEY", "a-key")
    unpack(4)
    assert lost_rows("parquet_store") == []
    assert printed(evagg("check", "--json"))["is_sound"]


def test_its_open_day_is_finished_on_its_own_terms(unplanned):
    unpack(4)
    split(unplanned.pjm)
    outcome = unplanned.hour(f"{WEDNESDAY} 10:15")
    assert not outcome.failures
    assert not [note for note in outcome.notes if "next plan changes" in note]
    assert not unplanned.hour("2024-10-31 00:15").failures

    days = rows(
        f"SELECT site, stays, rewards_usd FROM days WHERE operating_day = '{WEDNESDAY}' ORDER BY site"
    )
    assert days == [["default", 2, 0], ["north", 6, 6 * 5]]
    first_hour = "site = 'north' AND hour_utc = '2024-10-30 13:00Z'"
    assert rows(f"SELECT awarded_up_mw, awarded_down_mw FROM settlements WHERE {first_hour}") == [
        pytest.approx([0.3, 0.2])
    ]
    bills = rows("SELECT starts_on::VARCHAR, ends_on::VARCHAR, demand_usd FROM bills")
    assert bills == [["2024-10-15", "2024-11-14", 60 * 10]]


def test_the_gateway_finishes_its_open_stays():
    unpack(4)
    stays = finish_open_stays(WEDNESDAY, ("ONE", "TWO"), (130294160, "CP2-1730294160"))
    assert {each.charger_id for each in stays} == {"CP1", "CP2"}
