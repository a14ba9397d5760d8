"""Faults that others have met in this job: old prices, unposted mileage and the clock change."""

import asyncio
from datetime import date, timedelta

import pytest
from prefect.server.schemas.schedules import CronSchedule

from evagg_core.clock import EASTERN
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.operations import MESSAGES
from flows.schedules import schedules
from tests.live.world import at, market_for


@pytest.mark.parametrize("has_intraday_feeds", [True, False])
def test_a_sunday_plan_on_the_third_says_how_old_its_prices_and_mileage_are(unplanned, has_intraday_feeds):
    """Verified prices end on Thursday, and October's mileage is not posted until the 5th."""
    world = unplanned
    if not has_intraday_feeds:
        for feed in ("rt_unverified_fivemin_lmps", "rt_unverified_hrl_lmps", "reg_prices"):
            world.pjm.remove(feed, at("2024-10-01 00:00"), at("2024-12-01 00:00"))
    assert not world.plan("2024-11-03 16:00").failures

    plan = world.read(PLANS).iloc[0]
    assert (plan["operating_day"], plan["is_active"]) == (date(2024, 11, 4), True)
    # From Friday 00:00 to Sunday 16:00, with the hour that the clocks repeat.
    assert plan["price_age_hours"] == (0 if has_intraday_feeds else 2 * 24 + 16 + 1)
    assert ("rt_lmp is 2.7 days old" in plan["notes"]) is not has_intraday_feeds
    assert "mileage_ratio is 34 days old" in plan["notes"]  # 33 days and 17 hours


def test_the_day_the_clocks_go_back_has_25_hourly_runs_and_one_plan(unplanned):
    world, start, end = unplanned, at("2026-11-01 00:00"), at("2026-11-01 23:59")
    fires = {}
    for flow, (schedule,) in schedules(world.settings).items():
        on_server = CronSchedule(cron=schedule.cron, timezone=schedule.timezone)
        fires[flow.name] = [at(t.isoformat()) for t in asyncio.run(on_server.get_dates(start=start, end=end))]
    assert fires["hourly"] == [start + timedelta(hours=hour, minutes=15) for hour in range(25)]
    assert fires["day-ahead"] == [at("2026-11-01T21:00Z")]
    repeated = [moment for moment in fires["hourly"] if moment.astimezone(EASTERN).hour == 1]
    assert len(repeated) == 2

    market_for(world.pjm, date(2026, 10, 10), date(2026, 11, 3))
    for moment in repeated:
        assert not world.hour(moment).failures
    # As if the scheduler had also fired at summer's 16:00.
    for moment in ("2026-11-01T20:00Z", "2026-11-01T21:00Z", "2026-11-01T21:00Z"):
        assert not world.plan(moment).failures
    assert list(world.read(PLANS)["operating_day"]) == [date(2026, 11, 2)]
    assert len(world.read(MESSAGES)) == len(world.hook.posts) == len(world.outbox("notice")) == 1
