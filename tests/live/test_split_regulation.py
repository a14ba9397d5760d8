"""What the README promises if PJM splits regulation into up and down products."""

from tests.live.world import write_config


def test_it_alerts_bids_on_stored_prices_and_then_only_charges(unplanned):
    def split(feed, items):
        for item in items if "lmp" not in feed else ():
            item["regup_clearing_price"] = 9

    world = unplanned
    write_config(stale_after_hours=1)  # a day keeps the settings that it was planned with
    world.plan("2024-10-28 16:00")
    world.hour("2024-10-29 07:15")
    world.pjm.on_rows = split
    world.hour("2024-10-29 08:15")
    world.hour("2024-10-29 09:15")  # the last price read was of the hour to 08:00

    assert [body["status"] for body in world.hook.accepted("bid")] == ["bid", "charge_only"]
    [alert] = [body for body in world.alarm.accepted("alert") if body["problem"] == "fetch_failed"]
    assert "up and down products" in str(alert)
