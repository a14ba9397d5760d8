"""The folder that bb2720e wrote, on made-up values, opens whole and finishes its day as it was planned.

`store-format-3.zip` has Thursday 2024-10-31 whole, October closed, and Friday up to its 09:15 run. Its sites
keep that release's defaults: $1,000 a day, and bids for modelled cars.

- `north` expects six cars, and two came on each day, from 08:00 to 13:00.
- `shadow` has no fleet, and has reported nothing.
- `default` has a tariff and a gateway. That stopped at 09:17:50 with two cars charging, since 09:16.
"""

import json
from pathlib import Path

from evagg_core import query
from evagg_core.books.configs import stored_config
from evagg_core.settings import SiteSettings
from evagg_core.settings.stored import stored_json, stored_settings
from evagg_core.store.tables.decisions import PLANS
from tests.live.released import finish_open_stays, lost_rows, printed, unpack
from tests.live.reports import drop, stay

THURSDAY, FRIDAY = "2024-10-31", "2024-11-01"


def test_the_store_opens_whole(evagg, store, monkeypatch):
    monkeypatch.setenv("PJM_API_KEY", "a-key")  # as the runbook has it for every command
    unpack(3)
    assert lost_rows("parquet_store") == []
    assert printed(evagg("check", "--json"))["is_sound"]
    for plan in store.read(PLANS).itertuples():
        assert stored_config(store, "live", plan.site, plan.config_id).config_id == plan.config_id


def test_stored_settings_outlive_a_retired_one_and_keep_todays_defaults():
    stored = json.loads(stored_json(SiteSettings(seed=3))) | {"retired_long_ago": 1}
    assert stored_settings(json.dumps(stored)) == SiteSettings(seed=3)


def test_its_days_keep_their_meaning_and_only_a_real_edit_waits(unplanned):
    def rewards_usd(day):
        return dict(query(f"SELECT site, rewards_usd FROM days WHERE operating_day = '{day}'").to_numpy())

    unpack(3)
    # A late stay has Thursday settled again.
    drop(unplanned, [stay("late", f"{THURSDAY} 08:00", f"{THURSDAY} 13:00", site="north")])
    outcome = unplanned.hour(f"{FRIDAY} 10:15")
    assert not outcome.failures
    assert not [note for note in outcome.notes if "next plan changes" in note]
    bids = {body["site"]: body for body in unplanned.hook.accepted("bid")}
    assert (bids["shadow"]["regulation_mw"] > 1, bids["shadow"]["is_shadow"]) == (True, True)

    Path("evagg.toml").write_text("fixed_reward_usd = 30\n" + Path("evagg.toml").read_text())
    assert (
        "north: the next plan changes fixed_reward_usd from 1000 to 30."
        in unplanned.hour(f"{FRIDAY} 11:15").notes
    )
    assert not unplanned.hour("2024-11-02 00:15").failures
    assert rewards_usd(THURSDAY) == rewards_usd(FRIDAY) == {"north": 1000, "shadow": 1000, "default": 0}
    assert (
        query(f"SELECT cars FROM days WHERE site = 'north' AND operating_day = '{THURSDAY}'")["cars"].item()
        == 3
    )
    assert json.loads(Path("parquet_store/format.json").read_text()) == {"format": 4}


def test_the_gateway_finishes_its_open_stays():
    unpack(3)
    stays = finish_open_stays(FRIDAY, ("LISTED", "STRANGER"), (130466960, "CP2-1730466960"))
    assert stays[0].wanted_kwh == 9
