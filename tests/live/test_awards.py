"""What PJM awarded: the set-points that follow from it, and the pay."""

import pytest

from evagg_core.errors import EvaggError
from evagg_core.store.tables.reports import AWARDS
from tests.live.reports import award, bid, drop, report, run_at, settle, six_cars, when
from tests.live.world import signal_csv
from tests.support import load_split

approx = pytest.approx


@pytest.fixture
def offer_mw(world):
    """The offer for 09:00."""
    report(world, "08:10", six_cars())
    offer_mw = bid(world, "08:15")["regulation_mw"]
    assert offer_mw > 0
    return offer_mw


def relay(world, time, *rows):
    drop(world, rows)
    run_at(world, time).relay_awards()
    return sorted(world.outbox("bid"), key=lambda body: body["revision"])


def test_a_lower_award_sends_the_set_points_again_once_and_scaled(world, offer_mw):
    first, second = relay(world, "08:35", award("09:00", "10:00", offer_mw / 4))
    assert world.hook.accepted("bid") == [first, second]
    assert (first["revision"], second["revision"], second["id"] != first["id"]) == (1, 2, True)
    assert (second["starts_at"], second["expires_at"]) == ("2024-10-29T13:00:00Z", "2024-10-29T14:00:00Z")
    assert second["regulation_mw"] == approx(offer_mw / 4)
    for was, now in zip(first["set_points"], second["set_points"], strict=True):
        quarter_kw = approx(was["regulation_kw"] / 4, abs=0.001)
        assert now == was | dict.fromkeys(["regulation_kw", "up_kw", "down_kw"], quarter_kw)
    assert relay(world, "08:40", award("09:00", "10:00", offer_mw / 4)) == [first, second]

    restored = relay(world, "09:10", award("09:30", "10:00", offer_mw))[2]
    assert (restored["starts_at"], restored["set_points"]) == ("2024-10-29T13:30:00Z", first["set_points"])


def test_each_direction_is_awarded_by_itself_and_a_two_way_reader_is_never_short(world):
    load_split(world.store, when("2024-10-22 00:00"), 24 * 7 + 10, rmccp_up=60, rmccp_down=20)
    report(world, "08:10", six_cars())
    offer = bid(world, "08:15")
    up_mw, down_mw = offer["regulation_up_mw"], offer["regulation_down_mw"]
    assert up_mw > down_mw > 0

    # The row for one direction outranks that for both.
    rows = award("09:00", "10:00", down_mw / 2) | {"direction": "Up"}, award("09:00", "10:00", 9)
    for body, each_mw in zip(
        relay(world, "08:35", *rows), ([up_mw, down_mw], [down_mw / 2, down_mw]), strict=True
    ):
        expected_mw = [min(each_mw), *each_mw]
        assert [body[f"regulation{way}_mw"] for way in ("", "_up", "_down")] == approx(expected_mw)
        sums_kw = [
            sum(each[f"{name}_kw"] for each in body["set_points"]) for name in ("regulation", "up", "down")
        ]
        assert sums_kw == approx([1000 * mw for mw in expected_mw], abs=0.01)
    paid = settle(world, "10:15").loc[9]
    assert (paid["awarded_up_mw"], paid["awarded_down_mw"]) == approx((down_mw / 2, down_mw))
    assert paid["up_credit_usd"] == approx(down_mw / 2 * paid["up_score"] * 60)
    [reason] = report(world, "10:20", [award("09:00", "10:00", 0) | {"direction": "left"}])
    assert "direction must be up, down" in reason


def test_an_award_that_the_webhook_refused_goes_again_before_the_next_hourly_run(world, offer_mw):
    world.hook.statuses.append(503)
    with pytest.raises(EvaggError, match="answered 503"):
        relay(world, "08:35", award("09:00", "10:00", offer_mw / 4))
    for time in ("08:35:30", "08:36"):
        run_at(world, time).relay_awards()
    assert [body["revision"] for body in world.hook.accepted("bid")] == [1, 2]


def test_an_hour_is_paid_on_its_offer_until_its_half_hours_awards_come(world, offer_mw):
    world.drop("signal.csv", signal_csv(when("09:00")))
    run_at(world, "10:10").take_inbox()
    assumed = settle(world, "10:15").loc[9]
    assert (assumed["awarded_mw"], assumed["is_award_assumed"]) == (offer_mw, True)

    # More than the offer is not paid, and an hour that is over needs no set-points.
    assert len(relay(world, "10:20", award("09:00", "09:30", 5), award("09:30", "10:00", 0))) == 1
    paid = settle(world, "10:25").loc[9]
    assert (paid["awarded_mw"], paid["is_award_assumed"], paid["revision"]) == (offer_mw / 2, False, 2)
    assert paid["score"] > 0.9
    assert paid["capability_credit_usd"] == approx(offer_mw / 2 * paid["score"] * paid["rmccp_usd_mw"])


def test_an_offer_that_did_not_clear_earns_nothing_and_is_not_scored(world, offer_mw):
    second = relay(world, "08:35", award("09:00", "10:00", 0))[1]
    assert {point["regulation_kw"] for point in second["set_points"]} == {0}
    hours = settle(world, "10:15")
    assert (hours["regulation_mw"][9], hours["capability_credit_usd"][9]) == (offer_mw, 0)
    assert hours["score"].isna().all()


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        (award("09:10", "10:00", 0.1), "start_utc is not on the hour or half hour"),
        (award("10:00", "09:00", 0.1), "end_utc must be after start_utc"),
        (award("09:00", "10:00", None), "awarded_mw is blank"),
        (award("09:00", "10:00", -1), "awarded_mw"),
    ],
)
def test_a_bad_award_costs_only_itself(world, row, cause):
    (note,) = report(world, "08:35", [row, award("11:00", "12:00", 0.2)])
    assert cause in note
    assert list(world.read(AWARDS)["start_utc"]) == [when("11:00"), when("11:30")]
