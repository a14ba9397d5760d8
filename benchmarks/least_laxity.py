"""JPL's June 2019 on `dominion-gs2t`: evagg against ACN-Sim's least-laxity-first under May's best cap.

Neither side knows a true departure or need. Both are told what the driver declared, and both see when a car
is full. A driver who declared nothing gets evagg's defaults in ACN-Sim. evagg also has each card's past.
The best cap is the lowest that left at most 1% of May's stays short.
"""

import time
from bisect import bisect_left
from dataclasses import replace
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
from evagg_core.stays.forecast import SHORT_KWH
from evagg_core.store import Store
from evagg_core.store.tables.results import DAYS
from evagg_core.store.tables.retail import BILLS
from evagg_core.tariff import Load, monthly_bills, read_tariff

_RATE = "dominion-gs2t"
_STEP = timedelta(minutes=5)
_STEP_KWH = POWER_KW * (_STEP / HOUR)
_VOLTS = 208
_CAPS_KW = range(90, 250, 10)
_DEFAULTS = SiteSettings()


def run() -> list[Result]:
    try:
        import acnportal.acnsim  # noqa: F401
    except ImportError:
        raise SkippedError("needs the `bench` extra") from None
    may, june = _sessions(5), _sessions(6)

    def is_enough(cap_kw: int) -> bool:
        return _least_laxity(may, cap_kw)[1] <= (1 - _DEFAULTS.service_level) * len(may)

    cap_kw = _CAPS_KW[bisect_left(_CAPS_KW, True, hi=len(_CAPS_KW) - 1, key=is_enough)]
    began = time.process_time()
    load_kw, their_shorts = _least_laxity(june, cap_kw)
    their_s = time.process_time() - began
    their_usd = monthly_bills(read_tariff(rate_file(_RATE)), Load(load_kw, _STEP))["bill_usd"].iloc[0]
    our_usd, our_shorts, our_s = _evagg()
    rival = f"ACN-Sim's least-laxity-first at {cap_kw} kW"
    return [
        Result(f"JPL's June bill: evagg / {rival}", our_usd, their_usd, "$", at_most=1),
        Result("its short stays: evagg / ACN-Sim", our_shorts, their_shorts, "stays", at_most=1.02),
        Result("its CPU time: ACN-Sim / evagg", their_s, our_s, "s", at_least=3),
    ]


def _evagg() -> tuple[float, int, float]:
    with TemporaryDirectory() as folder:
        store = Store(Path(folder, "store"))
        site = Site(fleet=write_fleet(Path(folder)), tariff=rate_file(_RATE), regulation=False)
        request = Request(FIRST_DAY, date(2019, 6, 30), [site], "jpl")
        (batch,) = start(store, request, check_request(store, request), workers=1)
        may, june = (
            replace(batch, fitted_for={day: day for day in batch.fitted_for if day.month == month})
            for month in (5, 6)
        )
        run_batch(store, may)
        began = time.process_time()
        run_batch(store, june)
        june_s = time.process_time() - began
        shorts = store.read(DAYS, min(june.fitted_for))["short_stays"].sum()
        return store.read(BILLS, month="2019-06")["bill_usd"].item(), int(shorts), june_s


def _sessions(month: int) -> pd.DataFrame:
    """Return the month's arrivals in whole steps, each needing no more than its stay allows."""
    times, first = ["arrival", "departure", "declared_departure"], pd.Timestamp(2019, month, 1)
    log = pd.read_csv(log_file(), parse_dates=times)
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
    )
    return sessions[sessions["kwh"] > 0].sort_values("arrival")


def _least_laxity(sessions: pd.DataFrame, cap_kw: float) -> tuple[pd.Series, int]:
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

    free_from: list[int] = []  # the log names no charger, so each car takes the first that is free
    cars = []
    for name, row in sessions.iterrows():
        station = next((at for at, step in enumerate(free_from) if step <= row["arrival"]), len(free_from))
        free_from[station : station + 1] = [row["departure"]]
        cars.append(DeclaredCar(row, str(station), str(name)))
    network, stations = acnsim.ChargingNetwork(), [str(at) for at in range(len(free_from))]
    for name in stations:
        network.register_evse(acnsim.EVSE(name, max_rate=1000 * POWER_KW / _VOLTS), _VOLTS, 0)
    network.add_constraint(acnsim.Current(stations), 1000 * cap_kw / _VOLTS, "cap")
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
