import json
import re
from functools import partial
from pathlib import Path
from unittest.mock import patch

import pandas as pd
import pytest

from evagg_core import InputError
from evagg_core.backtest import batch
from evagg_core.backtest.sweep import load_sweep, parse_sweep
from evagg_core.settings import load_settings
from evagg_core.store.tables.decisions import BIDS
from evagg_core.store.tables.results import DAYS
from flows.backtest import backtest as backtest_flow
from tests.backtest.lots import rate, swept
from tests.live.test_deployment_runs import _outlive_the_run, run_deployed  # noqa: F401
from tests.retail import lot
from tests.support import NODE, TUESDAY, backtest, fleet_file, site

DAY = ("--from", TUESDAY, "--to", TUESDAY)


def variants(*assignments):
    return load_sweep(partial(load_settings, None), {}, parse_sweep(assignments))[1]


def test_each_combination_is_a_variant_and_only_what_varies_is_named():
    Path("evagg.toml").write_text("import_limit_kw = 80\n[[sites]]\nname = 'a'\nseed = 9\n")
    made = variants(
        *("seed=1", "import_limit_kw = 50", "seed=2", "import_limit_kw=", "seed=1"),
        *("closed_days=[2018-03-21]", "driver_input=none", "regulation=false", "pool=7"),
    )
    assert [(each.sites[0].seed, each.sites[0].import_limit_kw, each.varied) for each in made] == [
        (seed, kw, {"seed": str(seed), "import_limit_kw": label})
        for seed in (1, 2)
        for kw, label in ((50, "50"), (None, "default"))
    ]
    (last,) = made[-1].sites
    assert (last.name, last.driver_input, last.regulation, last.pool) == ("a", "none", False, "7")
    assert list(map(str, last.closed_days)) == ["2018-03-21"]


@pytest.mark.parametrize(
    ("files", "labels"), [(("x/a.csv", "b.csv"), ["a", "b"]), (("x/a.csv", "a.csv"), ["x/a.csv", "a.csv"])]
)
def test_files_are_told_apart(files, labels):
    made = variants(*(f"fleet={file}" for file in files))
    assert [each.varied["fleet"] for each in made] == labels
    assert [each.sites[0].fleet for each in made] == [Path(file).absolute() for file in files]


def test_a_sweep_forecasts_once_and_equals_its_runs_made_alone(market_store):
    own = {"fleet": fleet_file(), "policy": "paper", "incentive_usd": 0}
    with patch.object(batch, "make_forecast", wraps=batch.make_forecast) as forecasts:
        backtest(market_store, TUESDAY, TUESDAY, site(wear_usd_mwh=200, **own), run="alone")
        for_one = forecasts.call_count
        free, dear = swept(market_store, {"wear_usd_mwh": [0, 200]}, node=NODE, **own)
    assert forecasts.call_count == 2 * for_one > 0
    assert (free["run"], dear["varied"]) == ("sweep-wear_usd_mwh=0", {"wear_usd_mwh": "200"})
    assert free["throughput_mwh"] > dear["throughput_mwh"]
    for table in (BIDS, DAYS):
        pd.testing.assert_frame_equal(
            *(market_store.read(table, run=run).drop(columns="run") for run in ("alone", dear["run"]))
        )


def test_rates_end_in_one_table_ranked_by_their_bill(evagg, prefect_server):
    flags = ["backtest", *DAY, "--fleet", lot(), "--set", "regulation=false", "--workers", 1]
    for name, usd_kw in (("dear", 20), ("cheap", 5), ("middling", 10)):
        flags += ["--tariff", rate(name, usd_kw)]
    headings, _, *rows = (re.split(r"\s\s+", line.strip()) for line in evagg(*flags).stdout.splitlines()[-5:])
    assert headings[1:7] == ["tariff", "Energy", "Bill", "Plain bill", "Saving", "Short stays"]
    assert [row[1:7] for row in rows] == [
        ["cheap", "160 kWh", "$116", "$366", "$250", "0/10"],
        ["middling", "160 kWh", "$216", "$716", "$500", "0/10"],
        ["dear", "160 kWh", "$416", "$1,416", "$1,000", "0/10"],
    ]
    again = evagg(*flags, "--json")
    assert "site-days" not in again.stderr
    ranked = [(run["varied"]["tariff"], run["plain_bill_usd"]) for run in json.loads(again.stdout)["runs"]]
    assert ranked == [("cheap", 366), ("middling", 716), ("dear", 1416)]


@pytest.mark.slow
def test_a_sweep_is_shared_among_workers(evagg, market_store, prefect_server):
    flags = ["backtest", *DAY, "--node", NODE, "--fleet", fleet_file(), "--incentive", 0]
    flags += ["--set", "wear_usd_mwh=0", "--set", "wear_usd_mwh=200", "--json"]
    one, two = (evagg(*flags, "--workers", count, "--replace") for count in (1, 2))
    assert ("1 of 2 site-days" in one.stderr, "1 of 2 site-days" in two.stderr) == (False, True)
    assert one.stdout == two.stdout


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--set", "seed"), "not NAME=VALUE"),
        (("--set", "servce_level=0.9"), "Did you mean service_level?"),
        (("--set", "store=elsewhere"), "store is not one"),
        (("--set", "service_level=0.9", "--set", "service_level=2"), "service_level = '2'"),
        (("--set", "closed_days=[2018-03"), "closed_days"),
        (("--set", "incentive_usd=1", "--incentive", 2), "incentive_usd is given by --set and"),
        (("--set", "policy=base", "--policy", "paper"), "policy is given by --set and"),
        (("--tariff", "absent.json"), "absent.json"),
    ],
)
def test_a_bad_value_stops_the_whole_sweep_before_anything_is_stored(evagg, store, flags, message):
    done = evagg("backtest", *DAY, "--set", "regulation=false", "--tariff", rate("good", 10), *flags)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert not store.root.exists()


def test_a_deployment_run_cannot_sweep_over_files(prefect_server):
    days = dict.fromkeys(["first_day", "last_day"], str(TUESDAY))
    with pytest.raises(InputError, match="may not change tariff"):
        run_deployed(backtest_flow, sweep={"tariff": ["", rate("other", 10)]}, **days)
