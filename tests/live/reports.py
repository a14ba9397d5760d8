"""Rows that a site sends, and a way to take them in without a whole run."""

import pandas as pd

from evagg_core.live.inbox.intake import Inbox
from evagg_core.live.run import LiveRun
from tests.live.world import at

DAY = "2024-10-29"


def when(text):
    """Read an Eastern time, on the world's Tuesday unless it has a date."""
    return at(text if "-" in text else f"{DAY} {text}")


def stay(name, arrival="08:00", departure="13:00", left=None, reported=None, **more):
    times = {"arrival_utc": arrival, "departure_utc": departure, "left_utc": left, "reported_utc": reported}
    charge = {"arrival_soc_pct": 40, "departure_soc_pct": 80, "capacity_kwh": 50, "power_kw": 50}
    charge["discharge_kw"] = more.get("power_kw", 50)
    return {"vehicle_id": name} | {key: text and when(text) for key, text in times.items()} | charge | more


def reading(time, name="", **values):
    return {"time_utc": when(time), "vehicle_id": name} | values


def award(start, end, awarded_mw):
    return {"start_utc": when(start), "end_utc": when(end), "awarded_mw": awarded_mw}


def drop(world, rows, name="report.csv"):
    return world.drop(name, pd.DataFrame(rows).to_csv(index=False))


def report(world, time, rows):
    """Return why any rows were set aside."""
    drop(world, rows)
    world.clock.set(when(time))
    return Inbox(world.store, world.settings, world.clock.now).take()


def run_at(world, time):
    world.clock.set(when(time))
    return LiveRun(world.settings, world.clock)


def bid(world, time):
    """Make and send the bid of the run at `time`, and return its row."""
    run = run_at(world, time)
    rows = run.bid("default")
    run.send("default")
    return rows.iloc[0]


def settle(world, time):
    """Fetch and settle. Return the new settlements, by their Eastern hour."""
    run = run_at(world, time)
    run.fetch(intraday_only=True)
    rows = run.settle("default")
    return rows.set_index(rows["hour_utc"].dt.tz_convert("America/New_York").dt.hour.rename("hour"))


def six_cars(**more):
    return [stay(f"card-{number}", **more) for number in range(6)]
