"""JPL's June 2019 on `dominion-gs2t`: evagg against ACN-Sim's least-laxity-first under May's best cap.

Neither side knows a true departure or need. Both are told what the driver declared, and both see when a car
is full. A driver who declared nothing gets evagg's defaults in ACN-Sim. evagg also has each card's past.
The best cap is the lowest that left at most 1% of May's stays short.

Then the same month of the log that names its chargers, with each side under the lot's two transformers.
"""

import time
from bisect import bisect_left
from collections.abc import Sequence
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks._jpl import FIRST_DAY, POWER_KW, log_file, rate_file, write_fleet
from benchmarks.harness import Result, SkippedError
from evagg_core.backtest.batch import run_batch
from evagg_core.backtest.runs import Request, check_request, start
from evagg_core.clock import EASTERN, HOUR
from evagg_core.settings import Site, SiteSettings
from evagg_core.settings.circuits import Circuit
from evagg_core.stays.forecast import SHORT_KWH
from evagg_core.stays.wiring import Wiring
from evagg_core.store import Store
from evagg_core.store.tables.results import CIRCUIT_LOADS, DAYS
from evagg_core.store.tables.retail import BILLS
from evagg_core.tariff import Load, monthly_bills, read_tariff

_RATE = "dominion-gs2t"
_STEP = timedelta(minutes=5)
_STEP_KWH = POWER_KW * (_STEP / HOUR)
_VOLTS = 208
_CAPS_KW = range(90, 250, 10)
_DEFAULTS = SiteSettings()
_TRANSFORMERS = (
    Circuit(name="first floor", limit_kw=45, chargers=("AG-1F*",)),
    Circuit(name="upper floors", limit_kw=150, chargers=("AG-3F*", "AG-4F*")),
)
_ACN_DATA_NAMES = {
    "delivered_energy (kWh)": "energy_kwh",
    "requested_energy (kWh)": "declared_kwh",
    "estimated_departure": "declared_departure",
}


def run() -> list[Result]:
    try:
        import acnportal.acnsim  # noqa: F401
    except ImportError:
        raise SkippedError("needs the `bench` extra") from None
    return [*_under_a_cap(), *_under_transformers()]


def _under_a_cap() -> list[Result]:
    may, june = _sessions(5), _sessions(6)

    def capped(cap_kw: int) -> Sequence[Circuit]:
        return SiteSettings(import_limit_kw=cap_kw).all_circuits()

    def is_enough(cap_kw: int) -> bool:
        return _least_laxity(may, capped(cap_kw))[1] <= (1 - _DEFAULTS.service_level) * len(may)

    cap_kw = _CAPS_KW[bisect_left(_CAPS_KW, True, hi=len(_CAPS_KW) - 1, key=is_enough)]
    began = time.process_time()
    load_kw, their_shorts = _least_laxity(june, capped(cap_kw))
    their_s = time.process_time() - began
    bill, our_shorts, our_s, _ = _evagg()
    our_usd, their_usd = bill["bill_usd"], _bill(load_kw)["bill_usd"]
    rival = f"ACN-Sim's least-laxity-first at {cap_kw} kW"
    return [
        Result(f"JPL's June bill: evagg / {rival}", our_usd, their_usd, "$", at_most=1),
        Result("its short stays: evagg / ACN-Sim", our_shorts, their_shorts, "stays", at_most=1.02),
        Result("its CPU time: ACN-Sim / evagg", their_s, our_s, "s", at_least=5),
    ]


def _under_transformers() -> list[Result]:
    june, began = _sessions(6, "2019"), time.process_time()
    load_kw = _least_laxity(june, _TRANSFORMERS)[0]
    their_s, theirs = time.process_time() - began, _bill(load_kw)
    ours, _, our_s, peaks_kw = _evagg("2019", _TRANSFORMERS)
    what = "under JPL's two transformers, June's energy: evagg / ACN-Sim's least-laxity-first"
    return [
        Result(what, ours["energy_kwh"], theirs["energy_kwh"], "kWh", at_least=0.995),
        Result("its bill: evagg / ACN-Sim", ours["bill_usd"], theirs["bill_usd"], "$", at_most=1),
        Result("its CPU time: ACN-Sim / evagg", their_s, our_s, "s", at_least=1),
        *(
            Result(f"its peak on the {each.name} / the limit", peaks_kw[each.name], each.limit_kw, "kW", 0, 1)
            for each in _TRANSFORMERS
        ),
    ]


def _bill(load_kw: pd.Series) -> pd.Series:
    return monthly_bills(read_tariff(rate_file(_RATE)), Load(load_kw, _STEP)).iloc[0]


def _evagg(log: str = "drivers", circuits: Sequence[Circuit] = ()) -> tuple[pd.Series, int, float, pd.Series]:
    """Return June's bill, short stays and CPU seconds in a run from May, and each circuit's peak."""
    with TemporaryDirectory() as folder:
        store = Store(Path(folder, "store"))
        site = Site(
            fleet=write_fleet(Path(folder), log), tariff=rate_file(_RATE), regulation=False, circuits=circuits
        )
        request = Request(FIRST_DAY, date(2019, 6, 30), [site], "jpl")
        (batch,) = start(store, request, check_request(store, request), workers=1)
        ends_s, june = [], date(2019, 6, 1)
        run_batch(store, batch, after_day=lambda: ends_s.append(time.process_time()))
        june_s = ends_s[-1] - ends_s[(june - FIRST_DAY).days - 1]  # it has one month's write, which is May's
        shorts = store.read(DAYS, june)["short_stays"].sum()
        peaks_kw = store.read(CIRCUIT_LOADS, june).groupby("circuit")["cars_kw"].max().round(6)
        return store.read(BILLS, month="2019-06").iloc[0], int(shorts), june_s, peaks_kw


def _sessions(month: int, name: str = "drivers") -> pd.DataFrame:
    """Return the month's arrivals in whole steps, each needing no more than its stay allows."""
    times, first = ["arrival", "departure", "declared_departure"], pd.Timestamp(2019, month, 1)
    log = pd.read_csv(log_file(name)).rename(columns=_ACN_DATA_NAMES)
    log[times] = log[times].apply(lambda texts: pd.to_datetime(texts.str[:19]))  # on the lot's clock
    if "claimed" in log:
        log.loc[~log["claimed"], ["declared_departure", "declared_kwh"]] = None
    log = log[log["arrival"].dt.to_period("M") == first.to_period("M")]
    log["declared_departure"] = log["declared_departure"].fillna(
        log["arrival"] + _DEFAULTS.default_stay_hours * HOUR
    )
    sessions = ((log[times] - first) / _STEP).round().astype(int)
    sessions = sessions.assign(
        declared_departure=np.maximum(sessions["declared_departure"], sessions["arrival"] + 1),
        kwh=np.minimum(log["energy_kwh"], _STEP_KWH * (sessions["departure"] - sessions["arrival"])),
        declared_kwh=log["declared_kwh"].fillna(_DEFAULTS.default_energy_kwh),
        first=first,
        charger_id=log.get("station_id", ""),
    )
    return sessions[sessions["kwh"] > 0].sort_values("arrival")


def _least_laxity(sessions: pd.DataFrame, circuits: Sequence[Circuit]) -> tuple[pd.Series, int]:
    """Return the lot's load in kW, and how many stays ended short."""
    from acnportal import acnsim, algorithms

    class DeclaredCar(acnsim.EV):
        """It asks for what was declared until it proves full, and for a step more until it is."""

        def __init__(self, row: pd.Series, station: str, name: str) -> None:
            self.declared_kwh, self.true_kwh = row["declared_kwh"], row["kwh"]
            battery = acnsim.Battery(row["kwh"], 0, POWER_KW)
            super().__init__(
                row["arrival"], row["departure"], 0, station, name, battery, row["declared_departure"]
            )

        @property
        def requested_energy(self) -> float:
            is_full = self.energy_delivered > self.true_kwh - 1e-3
            return (
                self.energy_delivered
                if is_full
                else max(self.declared_kwh, self.energy_delivered + _STEP_KWH)
            )

    # In whole steps, stays at one charger can overlap. So each takes the first free place on its circuits.
    places: dict[tuple[bool, ...], list[int]] = {}
    cars, is_on = [], Wiring.of(circuits, list(sessions["charger_id"])).is_on.T.tolist()
    for (name, row), own in zip(sessions.iterrows(), map(tuple, is_on), strict=True):
        free_from = places.setdefault(own, [])
        place = next((at for at, step in enumerate(free_from) if step <= row["arrival"]), len(free_from))
        free_from[place : place + 1] = [row["departure"]]
        cars.append(DeclaredCar(row, f"{own} {place}", str(name)))
    network = acnsim.ChargingNetwork()
    stations = {f"{own} {at}": own for own, free_from in places.items() for at in range(len(free_from))}
    for name in stations:
        network.register_evse(acnsim.EVSE(name, max_rate=1000 * POWER_KW / _VOLTS), _VOLTS, 0)
    for at, circuit in enumerate(circuits):
        current = acnsim.Current([name for name, own in stations.items() if own[at]])
        network.add_constraint(current, 1000 * circuit.limit_kw / _VOLTS, circuit.name)
    first = sessions["first"].iloc[0].tz_localize(EASTERN)
    scheduler = algorithms.SortedSchedulingAlgo(algorithms.least_laxity_first)
    events = acnsim.EventQueue([acnsim.PluginEvent(car.arrival, car) for car in cars])
    simulator = acnsim.Simulator(
        network, scheduler, events, first, _STEP / timedelta(minutes=1), verbose=False
    )
    simulator.run()
    load_kw = acnsim.aggregate_power(simulator)
    starts = pd.date_range(first.tz_convert("UTC"), periods=len(load_kw), freq=_STEP)
    return pd.Series(load_kw, starts), sum(car.true_kwh - car.energy_delivered > SHORT_KWH for car in cars)
