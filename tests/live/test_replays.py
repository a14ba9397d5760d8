"""A live day's replays are kept from run to run, and never change a budget."""

import shutil

import pytest

from evagg_core.books.replays import CACHE_FOLDER
from evagg_core.books.site_days import SiteDays
from evagg_core.control import levels
from evagg_core.day.bid import bid_hour
from evagg_core.day.forecasting import no_forecast
from evagg_core.live.planning import plans_in_force
from evagg_core.store.as_of import Market
from evagg_core.store.tables.setup import LIVE
from tests.live.billed import WEDNESDAY, configure, ten_stays
from tests.live.reports import report, when

PAST = ["2024-10-24", "2024-10-25", "2024-10-28", "2024-10-29"]


def seen_stays(day, **more):
    """No driver said when they would leave, so only the replays can tell what the lot needs."""
    return ten_stays(day, basis="history", left=f"{day} 16:00", **more)


@pytest.fixture
def budget(empty, monkeypatch):
    """Decide Wednesday's 08:00 as a new run would. Return its budget, and the days that were replayed."""
    configure()
    report(empty, "2024-10-29 17:00", [stay for day in PAST for stay in seen_stays(day)])
    replay, replayed, now = levels._replay, [], when(f"{WEDNESDAY} 07:15")
    monkeypatch.setattr(levels, "_replay", lambda *own: replayed.append(str(own[1])) or replay(*own))

    def decide():
        replayed.clear()
        (plan,) = plans_in_force(empty.store, site := empty.settings.sites[0], now)
        days = SiteDays(empty.store, LIVE, site.name, day := plan["operating_day"], day)
        forecast = no_forecast(Market(empty.store, site, day, day).as_of(now, day), site)
        bid = bid_hour(days.seen(days.resume(plan, now), forecast, 8))
        return bid.site_limit_kw, [day for day in replayed if day in PAST]

    return decide


def test_a_later_run_replays_nothing_unless_its_files_are_lost(empty, budget):
    budget_kw, replayed = budget()
    assert 20 <= budget_kw < 70  # from a flat day to plain charging
    assert replayed == PAST
    assert budget() == (budget_kw, [])
    for path in (empty.store.root / CACHE_FOLDER).rglob("*.json"):
        path.write_bytes(path.read_bytes()[:50])
    assert budget() == (budget_kw, PAST)
    shutil.rmtree(empty.store.root / CACHE_FOLDER)
    (empty.store.root / CACHE_FOLDER).touch()  # so that nothing can be kept
    assert budget() == (budget_kw, PAST)


def test_a_corrected_stay_has_its_day_and_the_later_ones_replayed(empty, budget):
    before_kw, _ = budget()
    report(empty, "2024-10-29 18:00", seen_stays(PAST[2], wanted_kwh=32))
    after_kw, replayed = budget()
    assert (after_kw, replayed) == (pytest.approx(2 * before_kw, rel=0.1), PAST[2:])
