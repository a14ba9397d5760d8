"""A deployment run's parameters cannot point evagg at another place. A Python caller's can."""

import faulthandler
from pathlib import Path
from uuid import uuid4

import pytest
from prefect import flow, get_client
from prefect.flow_engine import run_flow

from evagg_core import InputError
from flows.backtest import backtest
from flows.day_ahead import day_ahead
from flows.hourly import hourly
from flows.ingest import ingest
from tasks.settings import run_settings
from tests.live.world import Hook, write_config

pytestmark = pytest.mark.usefixtures("prefect_server")


@pytest.fixture(autouse=True)
def _outlive_the_run():
    """A deployment run takes the process for its own, and would end it within the hour."""
    yield
    faulthandler.cancel_dump_traceback_later()


def run_deployed(deployed, name=None, **parameters):
    with get_client(sync_client=True) as client:
        deployment = client.create_deployment(client.create_flow(deployed), name=name or str(uuid4()))
        run = client.create_flow_run_from_deployment(deployment, parameters=parameters)
    return run_flow(deployed, flow_run=run, parameters=parameters)


@pytest.mark.parametrize("deployed", [ingest, day_ahead, hourly, backtest], ids=lambda each: each.name)
def test_no_flow_takes_the_key_elsewhere(unplanned, deployed):
    days = {"first_day": "2024-10-01", "last_day": "2024-10-02"} if deployed is backtest else {}
    with pytest.raises(InputError, match="may not change pjm_base_url"):
        run_deployed(deployed, overrides={"pjm_base_url": f"{unplanned.pjm.url}/other"}, **days)
    assert not unplanned.pjm.requests


def test_only_places_are_guarded_and_only_in_a_deployment_run(unplanned):
    write_config([{"name": "a"}, {"name": "b"}])
    Path("same.toml").write_text("margin = 0.2\n")
    Path("other.toml").write_text('outbox = "elsewhere"\n')
    with Hook(unplanned.clock.now) as other:
        places = dict.fromkeys(
            ["pjm_base_url", "webhook_url", "alert_webhook_url", "heartbeat_url", "dask_address"], other.url
        )
    places |= dict.fromkeys(["store", "inbox", "outbox", "fleet"], "elsewhere") | {"webhook_secret": "a" * 32}
    places["export_to"] = "elsewhere"
    cases = [(name, None, {name: value}) for name, value in places.items()]
    cases += [("outbox", "other.toml", None), ("webhook_url", None, {"webhook_url": ""})]

    @flow
    def from_python():
        assert all(run_settings(*parameters) != unplanned.settings for _, *parameters in cases)

    @flow
    def deployed():
        for name, *parameters in cases:
            with pytest.raises(InputError, match=f"may not change {name}\\.") as caught:
                run_settings(*parameters)
            assert other.url not in str(caught.value)
        (site,) = run_settings("evagg.toml", {"site": ["b"], "margin": 0.1, "store": "parquet_store"}).sites
        assert (site.name, site.margin) == ("b", 0.1)
        assert run_settings("same.toml", None).sites[0].margin == 0.2
        from_python()

    run_deployed(deployed)
