"""The hourly flow on a real Prefect server: its edges, and that no site holds back another."""

import threading

import pytest
from prefect import get_client

from evagg_core.live.run import LiveRun
from evagg_core.store.layout import safe_name
from flows.hourly import hourly
from tasks import runs
from tests.live.world import at, write_config


@pytest.fixture
def three_sites(unplanned, prefect_server, monkeypatch):
    write_config([{"name": name} for name in ("slow", "broken", "{sound}")])
    unplanned.plan("2024-10-28 16:00")
    unplanned.clock.set(at("2024-10-29 08:15"))
    monkeypatch.setattr("flows.hourly.begin", lambda *_: LiveRun(unplanned.settings, unplanned.clock))
    return unplanned


def test_each_site_has_a_chain_of_its_own(three_sites, monkeypatch):
    bid, settle, sound_is_done = LiveRun.bid, LiveRun.settle, threading.Event()

    def uneven_bid(run, site):
        assert site != "broken"
        assert site != "slow" or sound_is_done.wait(120)
        return bid(run, site)

    def noted_settle(run, site):
        if site == "{sound}":
            sound_is_done.set()
        return settle(run, site)

    monkeypatch.setattr(LiveRun, "bid", uneven_bid)
    monkeypatch.setattr(LiveRun, "settle", noted_settle)
    state = hourly(return_state=True)
    with pytest.raises(runs.StepsFailedError, match=r"^broken: Unexpected"):
        state.result()
    assert [body["site"] for body in three_sites.hook.accepted("bid")] == ["{sound}", "slow"]
    assert three_sites.alerted().count("bid_failed") == 1

    # The server learns of tasks through events, a moment after they end.
    with get_client(sync_client=True) as client:
        for _ in range(600):
            graph = client.request("GET", f"/flow_runs/{state.state_details.flow_run_id}/graph-v2").json()
            nodes = dict(graph["nodes"])
            if sum(node["state_type"] in ("COMPLETED", "FAILED") for node in nodes.values()) == 12:
                break
            threading.Event().wait(0.1)
        run_id = state.state_details.flow_run_id
        tags = set(client.read_flow_run(run_id).tags)
        shown = {each.key: each for each in client.read_artifacts() if each.flow_run_id == run_id}
    assert tags == {"site:slow", "site:broken", "site:{sound}", "trouble:broken"}
    assert shown[f"bid-{safe_name('{sound}')}"].description.startswith(r"\{sound\}: the hour's bid")
    (status,) = (each for key, each in shown.items() if str(key).startswith("status-"))
    assert status.data.splitlines()[2].startswith(r"| broken | critical\: bid\_failed")
    parents = {node["label"]: {nodes[up["id"]]["label"] for up in node["parents"]} for node in nodes.values()}
    for site in ("slow", "broken", "{sound}"):
        assert parents[f"bid {site}"] == {"fetch prices", "read the inbox"}
        assert parents[f"send {site}"] == {f"bid {site}"}
        assert parents[f"settle {site}"] == {f"send {site}"}
        assert f"settle {site}" in parents["alert"]
    assert [node["label"] for node in nodes.values() if node["state_type"] == "FAILED"] == ["bid broken"]
