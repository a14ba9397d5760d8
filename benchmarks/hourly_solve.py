"""The re-solve of a day's first hour, against HiGHS's own time and against PyPSA."""

import logging
import statistics
import warnings

import numpy as np

from benchmarks._years import FLEET
from benchmarks.harness import Result, SkippedError, seconds
from evagg_core.bidding.limits import make_limits
from evagg_core.bidding.solve import solve
from evagg_core.control.one_battery import BatteryLot
from evagg_core.stays.fleet_file import read_fleet
from tests.days import bid_of, coefficients_of, config_of, day_prices, forecast_of
from tests.support import TUESDAY

_ROUNDS, _REPEATS = 7, 41


def run() -> list[Result]:
    rng = np.random.default_rng(0)
    prices = day_prices(rt_lmp=rng.uniform(20, 60, 24), rmccp=rng.uniform(10, 50, 24))
    config = config_of(read_fleet(FLEET), rules="paper", policy="paper")
    settings, forecast = config.settings, forecast_of(prices, 7)
    lot = BatteryLot(config.fleet.at(750), settings, TUESDAY)
    limits = make_limits(lot.battery, config.policy.margin, settings.efficiency, 0)
    coefficients = coefficients_of(config, prices)

    ours_s, highs_s, pypsa_s = [], [], []
    for _ in range(_ROUNDS):
        ours_s.append(seconds(lambda: bid_of(config, lot, {}, forecast, 7), _REPEATS))
        highs_s.append(statistics.median(solve(limits, coefficients, 10).highs_s for _ in range(_REPEATS)))
        pypsa_s.append(_pypsa_s(prices.rt_lmp[settings.hours]))
    ours_ms, highs_ms, pypsa_ms = (1000 * statistics.median(each) for each in (ours_s, highs_s, pypsa_s))
    return [
        Result("an hourly re-solve / HiGHS's own solve time", ours_ms, highs_ms, "ms", at_most=10),
        Result(
            "PyPSA's solve of a battery over 13 hours / the re-solve", pypsa_ms, ours_ms, "ms", at_least=200
        ),
    ]


def _pypsa_s(lmp_usd_mwh: np.ndarray) -> float:
    """Time `optimize` alone, on a network that is already built."""
    try:
        import pypsa
    except ImportError:
        raise SkippedError("needs the `bench` extra") from None
    for name in ("pypsa", "linopy"):
        logging.getLogger(name).setLevel(logging.ERROR)
    pypsa.options.general.allow_network_requests = False
    with warnings.catch_warnings(action="ignore"):
        network = pypsa.Network(snapshots=range(len(lmp_usd_mwh)))
        network.add("Bus", "lot")
        network.add("Generator", "grid", bus="lot", p_nom=10, p_min_pu=-1, marginal_cost=lmp_usd_mwh)
        losses = {"efficiency_store": 0.95, "efficiency_dispatch": 0.95}
        network.add("StorageUnit", "cars", bus="lot", p_nom=10, max_hours=1, **losses)
        taken_s = seconds(lambda: network.optimize(solver_name="highs", log_to_console=False))
    if not network.objective < 0:
        raise AssertionError("PyPSA found no profit, so it did not solve the problem")
    return taken_s
