"""Made-up markets and fleets, and a backtest that needs no Prefect server."""

from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import pandas as pd
import pytest

from evagg_core.backtest.api import run_here
from evagg_core.backtest.runs import Request
from evagg_core.live.run import ReplayClock
from evagg_core.market.synthetic import NODE, synthetic_market, write_downloads
from evagg_core.pjm.importing import import_files
from evagg_core.settings import Settings, Site
from evagg_core.stays.fleet import Fleet
from evagg_core.stays.fleet_file import fleet_csv
from evagg_core.stays.generate import generate_fleet
from tests.live.inline import run_inline

FIXTURES = Path(__file__).parent / "fixtures"
BENCHMARK_FLEET = FIXTURES / "fleet-200.csv"
TUESDAY = date(2018, 3, 20)  # with ten weeks of `made_up_market` before it


def made_up_market(first=date(2018, 1, 8), last=date(2018, 4, 6), seed=0):
    return synthetic_market(first, last, seed)


def load_market(store, market, node=NODE, leave_out=()):
    """Import `market` through the real importer, less its empty hours and the files named in `leave_out`."""
    with TemporaryDirectory() as folder:
        paths = [
            p for p in write_downloads(market, Path(folder), node) if not p.stem.endswith(tuple(leave_out))
        ]
        for path in paths:
            pd.read_csv(path).dropna().to_csv(path, index=False)
        import_files(store, paths)
    return store


def load_split(store, start, hours, **prices):
    """Import separate prices, such as `rmccp_up`, each one number or one for each hour."""
    times = pd.date_range(start, periods=hours, freq="h").tz_convert("UTC").strftime("%Y-%m-%dT%H:%M:%S")
    pd.DataFrame({"datetime_beginning_utc": times, **prices}).to_csv(path := Path("split.csv"), index=False)
    import_files(store, [path])
    return store


def car(name="a", arrive=7, leave=17, soc=50, want=80, capacity=50, power=50, incentive=0, **optional):
    return {
        "vehicle_id": name,
        "incentive_usd": incentive,
        "arrival_hour": arrive,
        "departure_hour": leave,
        "arrival_soc_pct": soc,
        "departure_soc_pct": want,
        "capacity_kwh": capacity,
        "power_kw": power,
        **optional,
    }


def fleet_of(*cars):
    return Fleet(pd.DataFrame(list(cars)))


def fleet_file(fleet=None, name="fleet.csv"):
    """Write a fleet, by default 20 generated cars, into the current folder."""
    path = Path(name).absolute()
    path.write_text(fleet_csv(fleet or generate_fleet(20, seed=1)))
    return path


def site(**settings):
    return Site(**{"node": NODE, **settings})


def backtest(store, first, last, *sites, run="test", **options):
    """Run a backtest in this process and return the first run's totals."""
    return run_here(store, Request(first, last, sites, run, **options))[0]


def run_hour(store, chosen, now, flow="hourly"):
    """Replay one run of a live flow for one site."""
    settings = Settings(sites=[chosen], store=store.root)
    assert not run_inline(flow, settings, ReplayClock(now)).failures


def a_few(cases, quick, name=str):
    """Return test cases of which only those named in `quick` are in `make test`. The rest are slow."""
    assert set(quick) <= set(map(name, cases))
    return [
        pytest.param(case, id=name(case), marks=[] if name(case) in quick else pytest.mark.slow)
        for case in cases
    ]
