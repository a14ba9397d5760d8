"""A made-up market with roughly 2018's statistics, written as Data Miner downloads."""

from datetime import date
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from evagg_core.clock import DAY, EASTERN, local_time
from evagg_core.market.history import SYNTHETIC_NODE as NODE
from evagg_core.market.stand_in import SERIES, lognormal, stand_in


def synthetic_market(first: date, last: date, seed: int = 0) -> pd.DataFrame:
    """Return the seven series by `hour_utc`."""
    hours = pd.date_range(
        local_time(first), local_time(last + DAY), freq="h", inclusive="left", name="hour_utc"
    )
    rng = np.random.default_rng(seed)

    def wander(memory: float) -> np.ndarray:
        """Return standard normal noise whose correlation from hour to hour is `memory`."""
        shocks = rng.standard_normal(len(hours)) * np.sqrt(1 - memory**2)
        return lfilter([1], [1, -memory], shocks, zi=[memory * rng.standard_normal()])[0]

    def blend(*parts: tuple[float, np.ndarray]) -> np.ndarray:
        mixed = np.sum([weight * part for weight, part in parts], axis=0)
        return (mixed - mixed.mean()) / mixed.std()

    angle = 2 * np.pi * hours.tz_convert(EASTERN).hour.to_numpy() / 24
    daily = -np.cos(angle - 0.8) - 0.45 * np.cos(2 * angle - 1.3)
    demand = blend((0.75, wander(0.995)), (0.65, daily), (0.3, wander(0.9)))
    scarcity = wander(0.55)
    performance = blend((0.4, demand), (1, wander(0.1)))
    first_hour = int(hours[0].timestamp()) // 3600
    drawn = {name: stand_in(name, first_hour, len(hours), seed + 1, first).round(4) for name in SERIES}
    prices = {
        "rt_lmp": 8 + lognormal(blend((1, demand), (0.6, scarcity)), 27.7, 29.5) - 45 * (wander(0) > 3),
        "da_lmp": 12 + lognormal(demand, 23.6, 22.1),
        "rmccp": lognormal(blend((0.7, demand), (0.7, scarcity), (0.35, wander(0.2))), 22.5, 48),
        "rmpcp": (lognormal(performance, 2.3, 1.9) - 0.95).clip(0),
    }
    return pd.DataFrame(prices, hours).round(2).assign(**drawn)


def as_feeds(market: pd.DataFrame, node: str = NODE) -> dict[str, pd.DataFrame]:
    """Return the market in the layouts of PJM's feeds, by their names."""
    where = {"pnode_id": 0, "pnode_name": node, "type": "ZONE"}
    feeds = {
        "rt_hrl_lmps": {**where, "total_lmp_rt": market["rt_lmp"], "row_is_current": True, "version_nbr": 1},
        "da_hrl_lmps": {**where, "total_lmp_da": market["da_lmp"], "row_is_current": True, "version_nbr": 1},
        "reg_zone_prelim_bill": {"rmccp": market["rmccp"], "rmpcp": market["rmpcp"]},
        "reg_market_results": {"rega_hourly": 5.0, "regd_hourly": (5 * market["mileage_ratio"]).round(4)},
        "signal_hourly": {"signal_up": market["signal_up"], "signal_down": market["signal_down"]},
    }
    times = {"datetime_beginning_utc": market.index.strftime("%Y-%m-%dT%H:%M:%S")}
    return {name: pd.DataFrame(times | columns, market.index) for name, columns in feeds.items()}


def write_downloads(market: pd.DataFrame, folder: Path, node: str = NODE) -> list[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    paths = []
    for name, rows in as_feeds(market, node).items():
        rows.dropna().to_csv(path := folder / f"synthetic_{name}.csv", index=False)
        paths.append(path)
    return paths
