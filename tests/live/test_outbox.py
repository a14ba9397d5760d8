"""Notices and bids go out at least once, under one key, and never after their time."""

import json
import os
import re
from datetime import timedelta
from pathlib import Path

import pytest

from evagg_core.books.site_days import OpenDay
from evagg_core.live.outbox import sending
from evagg_core.store.tables.decisions import BIDS, SET_POINTS
from evagg_core.store.tables.operations import MESSAGES
from evagg_core.store.tables.results import SETTLEMENTS
from tests.live.world import SECRET, at

GATE = at("2024-10-29 08:25")


def test_a_notice_goes_to_the_outbox_and_the_webhook(unplanned, monkeypatch):
    monkeypatch.setenv("EVAGG_INCENTIVE_USD", "12")
    unplanned.plan("2024-10-28 16:00")
    (post,) = unplanned.hook.posts
    assert unplanned.outbox("notice") == [post.body]
    assert post.body == {
        "id": post.key,
        "kind": "notice",
        "site": "default",
        "operating_day": "2024-10-29",
        "send_by": "2024-10-29T04:00:00Z",
        "is_shadow": True,
        "is_active": True,
        "incentive_usd": 12,
        "rewards_usd": 12 + 5,
        "reward_usd_per_hour": 0.5667,
    }


def test_a_bid_carries_set_points_that_add_up_and_expire_and_is_sent_once(world):
    world.hour("2024-10-29 08:15")
    world.hour("2024-10-29 08:20", due="2024-10-29 08:15")
    (post,) = world.hook.posts
    body, stored = post.body, world.read(BIDS).iloc[0]
    assert json.loads((world.settings.outbox / f"{post.key}.json").read_text()) == body
    assert (body["id"], body["status"]) == (post.key, "bid")
    assert [body[name] for name in ("send_by", "hour_utc", "expires_at")] == [
        "2024-10-29T12:25:00Z",
        "2024-10-29T13:00:00Z",
        "2024-10-29T14:00:00Z",
    ]
    assert body["regulation_mw"] == stored["regulation_mw"] > 0
    totals_kw = [sum(point[name] for point in body["set_points"]) for name in ("base_kw", "regulation_kw")]
    net_mw = body["charge_mw"] - body["discharge_mw"]
    assert totals_kw == pytest.approx([1000 * net_mw, 1000 * body["regulation_mw"]], abs=0.01)


def test_a_webhook_that_is_down_for_minutes_still_gets_the_bid_under_the_same_key(world):
    world.hook.statuses.extend([503, 429, 500, 408] * 4)
    assert not world.hour("2024-10-29 08:15").failures
    posts = world.hook.posts
    assert [post.status == 200 for post in posts] == [False] * 16 + [True]
    assert all((post.key, post.body) == (posts[0].key, posts[0].body) for post in posts)
    assert at("2024-10-29 08:19") < posts[-1].at < GATE
    assert not world.problems()


def test_nothing_is_posted_after_the_gate_and_the_address_stays_secret(world, caplog):
    world.hook.status = 503
    ((_, error),) = world.hour("2024-10-29 08:15").failures
    assert "webhook answered 503" in str(error)
    assert GATE - timedelta(seconds=31) < world.hook.posts[-1].at < GATE
    assert len(world.outbox("bid")) == 1

    world.hook.status = 200
    world.hour("2024-10-29 09:15")
    assert [body["hour_utc"] for body in world.hook.accepted("bid")] == ["2024-10-29T14:00:00Z"]
    assert world.alerted() == ["send_failed", "not_sent"]
    said = [str(error), caplog.text, repr(world.settings), str(world.alarm.posts), str(world.status())]
    assert not [text for text in said if SECRET in text]


@pytest.mark.parametrize("status", [302, 404])
def test_a_redirect_or_a_refusal_is_no_delivery_and_is_not_hammered(world, status):
    world.hook.status = status
    ((_, error),) = world.hour("2024-10-29 08:15").failures
    assert f"answered {status}" in str(error)
    assert len(world.hook.posts) == 1
    assert world.read(MESSAGES, kind="bid")["posted_at"].isna().all()


def test_retry_after_is_honoured_by_this_run_and_by_the_next(world, monkeypatch):
    handler = world.hook._server.RequestHandlerClass
    send_response = handler.send_response

    def asking_for_a_wait(self, status):
        send_response(self, status)
        self.send_header("Retry-After", "400")

    monkeypatch.setattr(handler, "send_response", asking_for_a_wait)
    world.hook.statuses.extend([429, 503])
    assert world.hour("2024-10-29 08:15").failures
    world.hour("2024-10-29 08:23", due="2024-10-29 08:15")
    assert [post.at for post in world.hook.posts] == [at("2024-10-29 08:15"), at("2024-10-29 08:21:40")]
    assert not world.hour("2024-10-29 09:15").failures


def test_a_webhook_that_is_gone_gets_nothing_more_until_a_person_says_so(world):
    world.hook.statuses.append(410)
    world.hour("2024-10-29 08:15")
    ((_, error),) = world.hour("2024-10-29 09:15").failures
    assert (len(world.hook.posts), len(world.outbox("bid"))) == (1, 2)
    Path(re.search("until (.+) is deleted", str(error))[1]).unlink()
    assert not world.hour("2024-10-29 10:15").failures
    assert len(world.hook.accepted("bid")) == 1


def test_a_run_that_dies_after_posting_leaves_the_next_to_post_the_same_again(world, monkeypatch):
    post = sending.webhook.Receiver.post

    def post_and_die(*arguments):
        post(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):  # noqa: PT012
        patch.setattr(sending.webhook.Receiver, "post", post_and_die)
        world.hour("2024-10-29 08:15")
    assert len(world.hook.posts) == 1
    world.hour("2024-10-29 08:18", due="2024-10-29 08:15")
    first, second = world.hook.posts
    assert (first.key, first.body) == (second.key, second.body)


def test_a_bid_that_is_ready_only_after_the_gate_is_neither_stored_nor_sent(world, monkeypatch):
    bid = OpenDay.record
    monkeypatch.setattr(OpenDay, "record", lambda *arguments: (bid(*arguments), world.clock.set(GATE))[0])
    world.hour("2024-10-29 08:15")
    assert world.read(BIDS).empty
    assert world.read(SET_POINTS).empty
    assert not world.hook.posts
    assert not world.outbox("bid")


def test_a_bid_that_never_left_earns_nothing(world, monkeypatch):
    monkeypatch.delenv("EVAGG_WEBHOOK_URL")
    world.settings.outbox.write_text("a file in the folder's place")
    ((_, error),) = world.hour("2024-10-29 08:15").failures
    assert "Cannot write to the outbox" in str(error)
    assert world.read(BIDS)["regulation_mw"].item() > 0

    world.settings.outbox.unlink()
    world.hour("2024-10-29 10:15")
    assert world.read(SETTLEMENTS, hour_utc=at("2024-10-29 09:00"))["regulation_mw"].item() == 0
    assert "not_sent" in world.alerted()


def test_only_our_own_week_old_files_are_removed(world):
    world.hour("2024-10-29 08:15")
    folder = world.settings.outbox
    (ours,) = folder.iterdir()
    (theirs := folder / "2024-10-01-minutes.json").write_text("{}")
    os.utime(theirs, (0, 0))
    for moment, kept in (("2024-11-05 12:00", {ours, theirs}), ("2024-11-06 12:00", {theirs})):
        world.clock.set(at(moment))
        sending.Outbox(world.store, world.settings, world.clock).send("default", timedelta(0))
        assert set(folder.iterdir()) == kept
