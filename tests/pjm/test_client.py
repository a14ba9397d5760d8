from datetime import timedelta

import pytest
import requests

from evagg_core import EvaggError, InputError
from evagg_core.pjm.client import DataMiner, UnavailableError
from evagg_core.settings import load_settings
from tests.data_miner import KEY, START
from tests.pjm.made_up import fill

DAY = {START: "2018-05-01 04:00 to 2018-05-02 03:59"}


@pytest.fixture
def ask(store, pjm):
    fill(pjm, "2018-05-01", "2018-05-02")

    def ask(feed="reg_zone_prelim_bill", query=DAY, **overrides):
        return DataMiner(store, load_settings(None, overrides), pjm.clock).rows(feed, query)

    return ask


@pytest.mark.parametrize("faults", [[], [None, "stale"], ["stale"], [None, "short"]])
def test_pages_give_each_row_once(ask, pjm, faults):
    pjm.faults.extend(faults)
    rows = ask(pjm_page_rows=10)
    assert len(rows) == len({row[START] for row in rows}) == 24


def test_pages_that_never_add_up_are_an_error(ask, pjm):
    pjm.faults.extend(["stale"] * 4)
    with pytest.raises(UnavailableError, match="did not add up"):
        ask()
    assert len({request.query["rowCount"] for request in pjm.requests}) == 4


def test_pages_that_overlap_are_fetched_again(ask, pjm):
    pjm.faults.extend([(200, {"items": [{"a": 1}], "totalRows": 2}, {})] * 2)
    assert len(ask()) == 24


@pytest.mark.parametrize(
    "body", [{"totalRows": 0}, {"totalRows": 0, "items": []}, {"totalRows": 0, "items": None}]
)
def test_an_empty_reply_is_no_error(ask, pjm, body):
    pjm.faults.append((200, body, {}))
    assert ask() == []


@pytest.mark.parametrize(
    "fault", ["hang", "drip", "drop", (502, b"<html>", {}), (200, b'{"items": [', {}), (429, b"", {})]
)
def test_one_layer_retries_passing_trouble(ask, pjm, fault):
    pjm.faults.append(fault)
    assert len(ask(pjm_timeout_s=1)) == 24
    pjm.requests.clear()
    pjm.faults.extend([fault] * 9)
    with pytest.raises(UnavailableError, match="after 2 tries"):
        ask(pjm_timeout_s=0.2, pjm_attempts=2)
    assert len(pjm.requests) == 2


@pytest.mark.parametrize(
    ("status", "body", "shown"),
    [
        (
            400,
            {"errors": [{"field": "Filters", "message": "Bad filter.", "detail": ["zone"]}]},
            "400: Bad filter",
        ),
        (400, {"errors": [{"message": f"Key {KEY} is odd"}]}, "Key *** is odd"),
        (401, b"", "401. Check PJM_API_KEY"),
        (403, f"Denied: {KEY.upper()}".encode(), "403: Denied"),
        (404, {"message": "No such feed"}, "404: No such feed"),
        (302, b"", "302"),
    ],
)
def test_a_refusal_shows_pjms_words_and_never_the_key(ask, pjm, status, body, shown):
    pjm.faults.append((status, body, {"Location": pjm.url + "/elsewhere"}))
    with pytest.raises(EvaggError) as caught:
        ask()
    assert shown in str(caught.value)
    assert KEY not in str(caught.value).lower()
    assert len(pjm.requests) == 1


@pytest.mark.parametrize("key", ["", "secret\nsecret", "secret\u2019"])
def test_an_unusable_key_is_refused_unseen(ask, pjm, monkeypatch, key):
    monkeypatch.setenv("PJM_API_KEY", key)
    with pytest.raises(InputError, match="PJM_API_KEY") as caught:
        ask()
    assert "secret" not in str(caught.value)
    assert not pjm.requests


def test_a_key_in_the_address_is_refused_unseen(pjm):
    with pytest.raises(InputError, match="pjm_base_url") as caught:
        load_settings(None, {"pjm_base_url": f"{pjm.url}?subscription-key={KEY}"})
    assert KEY not in str(caught.value)


def test_clients_on_one_store_share_five_requests_a_minute(ask, pjm):
    for _ in range(12):
        ask()
    times = [request.at for request in pjm.requests]
    assert len(times) == 12
    assert min(later - earlier for earlier, later in zip(times, times[5:], strict=False)) > timedelta(
        minutes=1
    )
    assert times[-1] - times[0] < timedelta(minutes=2.1)


@pytest.mark.parametrize(
    ("headers", "wait_s"),
    [({}, 60), ({"Retry-After": 7}, 7), ({"Retry-After": "Mon, 21 Dec 2026 20:20:30 GMT"}, 30)],
)
def test_being_throttled_holds_back_other_clients_too(ask, pjm, headers, wait_s):
    pjm.faults.append((429, b"", headers))
    with pytest.raises(UnavailableError):
        ask(pjm_attempts=1)
    ask()
    assert pjm.requests[1].at - pjm.requests[0].at == timedelta(seconds=wait_s)


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ({}, "datetime is missing"),
        ({START: "2024-12-19 00:00 to 2024-12-20 00:00"}, "spans over archived"),
        ({START: "2018-12-31 05:00 to 2019-01-01 04:00"}, "same calendar year"),
        ({START: "2025-01-01 00:00 to 2026-01-03 00:00"}, "366 days"),
        (DAY | {"pnode_id": "1"}, "for archived data"),
        (DAY | {"sort": "pnode_id"}, "Custom Sort"),
        (DAY | {"order": "asc"}, "Custom Order"),
        (DAY | {"rowCount": 50_001}, "50000"),
        ({START: "2026-01-01 00:00 to 2026-01-02 00:00", "pnode_name": "PECO"}, "pnode_name"),
    ],
)
def test_the_stand_in_refuses_what_pjm_refuses(pjm, query, message):
    query = {"rowCount": 10, "startRow": 1} | query
    reply = requests.get(
        f"{pjm.url}/rt_hrl_lmps", query, headers={"Ocp-Apim-Subscription-Key": KEY}, timeout=5
    )
    assert reply.status_code == 400
    assert message in reply.text
