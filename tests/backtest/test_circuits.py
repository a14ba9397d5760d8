"""Circuits in the controller, in bids and in backtests."""

import numpy as np
import pytest

from evagg_core.errors import InputError
from evagg_core.live.edits import lowered_limits
from evagg_core.settings import SiteSettings
from evagg_core.stays.wiring import Wiring
from evagg_core.store.tables.decisions import BIDS, SET_POINTS
from evagg_core.store.tables.results import CIRCUIT_LOADS, DEPARTURES
from evagg_core.store.tables.retail import LOADS
from tests.retail import DEAR_AFTERNOON, rate_file, saving
from tests.support import TUESDAY, backtest, car, fleet_file, fleet_of, site


def circuit(name, limit_kw, *chargers):
    return {"name": name, "limit_kw": limit_kw, "chargers": chargers}


def one_way(*chargers):
    """Each car takes 16 kWh at the plug, at up to 7 kW, between 08:00 and 16:00."""
    cars = (car(str(n), 8, 16, 50, 88, 40, 7, discharge_kw=0, charger_id=at) for n, at in enumerate(chargers))
    return fleet_file(fleet_of(*cars))


@pytest.mark.parametrize("seed", range(10))
def test_power_is_shared_as_one_car_after_another_would_take_it(seed):
    rng = np.random.default_rng(seed)
    is_on = np.vstack([rng.random((6, 25)) < 0.4, np.ones(25, bool)])
    wiring = Wiring(np.append(rng.uniform(5, 40, 6), 70), is_on)
    (asked_kw, turn), totals_kw = rng.uniform(0, 11, (2, 4, 25)), np.array([0, 20, 50, np.inf])
    expected_kw = np.zeros((4, 25))
    for own_kw, asked, order, total_kw in zip(expected_kw, asked_kw, turn.argsort(), totals_kw, strict=True):
        for at in order:
            rooms_kw = (wiring.limits_kw - is_on @ own_kw)[is_on[:, at]]
            own_kw[at] = min(asked[at], total_kw - own_kw.sum(), *rooms_kw)
    assert wiring.in_turn(asked_kw, turn, totals_kw) == pytest.approx(expected_kw, abs=1e-6)

    even_kw = wiring.evenly(asked_kw)
    room_kw = wiring.limits_kw - even_kw @ is_on.T
    assert room_kw.min() > -1e-6
    assert (np.isclose(even_kw, asked_kw) | ((room_kw < 1e-6) @ is_on)).all()


def test_three_pairs_of_phases_carry_half_as_much_again_as_one():
    circuits = [circuit(pair, 10, *pair) for pair in ("ab", "bc", "ca")]
    wiring = Wiring.of(SiteSettings(circuits=circuits).circuits, list("abc"))
    assert wiring.evenly(np.full(3, 50.0)) == pytest.approx([5, 5, 5])


def test_cars_on_a_panel_do_not_all_wait_for_cheap_hours_and_one_with_no_charger_is_on_every_panel(store):
    # With the unknown car, the first panel needs 64 kWh in eight hours, and has only 36 in the cheap ones.
    circuits = [circuit("first", 9, "A*"), circuit("second", 20, "B1")]
    rate = rate_file(0, (0.3, 0.1), DEAR_AFTERNOON)
    saving(fleet=one_way("A1", "A2", "A3", "B1", None), tariff=rate, circuits=circuits)
    loads_kw = store.read(CIRCUIT_LOADS).groupby("circuit")["cars_kw"]
    assert loads_kw.max()["first"] == pytest.approx(9)
    assert dict(loads_kw.sum() / 12) == pytest.approx({"first": 64, "second": 32})
    assert store.read(DEPARTURES)["final_kwh"].to_numpy() == pytest.approx(0.88 * 40)
    assert store.read(LOADS)["plain_kw"].max() == pytest.approx(9 + 7)


def test_a_budget_is_no_more_than_the_circuits_carry_and_its_reasons_name_them(store, evagg):
    circuits = [circuit("west", 5, "A*"), circuit("east", 6, "B*")]
    saving(fleet=one_way("A1", "A2", "A3", "B1", "B2", "B3"), circuits=circuits)
    assert store.read(BIDS)["site_limit_kw"].max() == pytest.approx(11)
    said = evagg("explain", f"{TUESDAY}T10:00", "--run", store.read(BIDS)["run"].iloc[0]).stdout
    assert "Held by the circuit west: its cars could draw more than its 5.0 kW." in said


def test_set_points_and_their_regulation_keep_every_circuit_in_both_directions(market_store):
    chargers = {str(n): f"{'AB'[n % 2]}{n}" for n in range(12)}
    fleet = fleet_file(fleet_of(*(car(name, charger_id=at) for name, at in chargers.items())))
    circuits = [circuit("panel", 60, "A*"), circuit("phases", 150, "A[024]", "B[135]")]
    own = site(fleet=fleet, circuits=circuits, import_limit_kw=320, incentive_usd=0)
    backtest(market_store, TUESDAY, TUESDAY, own)
    points = market_store.read(SET_POINTS)
    assert points.groupby("hour_utc")["regulation_kw"].sum().max() >= 200
    numbers = points["vehicle_id"].astype(int)
    for is_on, limit_kw in ((numbers % 2 == 0, 60), (numbers < 6, 150)):
        sums = points[is_on].groupby("hour_utc")[["base_kw", "regulation_kw"]].sum()
        assert (sums["base_kw"].abs() + sums["regulation_kw"]).max() <= limit_kw + 1e-6
    assert market_store.read(CIRCUIT_LOADS, circuit="panel")["cars_kw"].abs().max() <= 60 + 1e-6
    assert market_store.read(DEPARTURES)["shortfall_kwh"].max() == pytest.approx(0, abs=1e-6)


def test_a_pattern_that_matches_no_charger_is_refused(store):
    with pytest.raises(InputError, match=r"No charger .* matches 'a\*' of west, 'C1' of east\."):
        saving(fleet=one_way("A1", None), circuits=[circuit("west", 5, "A?", "a*"), circuit("east", 5, "C1")])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"circuits": [circuit("a", 5, "A"), circuit("a", 6, "B")]}, "a name of its own"),
        ({"circuits": [circuit("a", 0, "A")]}, "limit_kw"),
        ({"circuits": [circuit("a", 5)]}, "chargers"),
        ({"circuits": [circuit("a", 5, "A")], "rules": "paper"}, "needs the pjm rules"),
    ],
)
def test_circuits_that_cannot_be_meant_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        SiteSettings().changed(**settings)


def test_a_new_or_tighter_circuit_binds_before_the_next_plan():
    planned = SiteSettings(circuits=[circuit("a", 5, 1)])
    for edited, binds in (
        (circuit("a", 6, "1"), False),
        (circuit("a", 4, "1"), True),
        (circuit("a", 5, "*"), True),
    ):
        assert ("circuits" in lowered_limits(planned, site(circuits=[edited]))) == binds
