"""JPL's June on `dominion-gs2t`: evagg against ACN-Sim's least-laxity-first under May's best cap."""

import time
from bisect import bisect_left
from dataclasses import replace
from datetime import date, timedelta
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks._jpl import FIRST_DAY, POWER_KW, log_file, rate_file, write_fleet
from benchmarks.harness import Result, SkippedError, seconds
from evagg_core.backtest.batch import run_batch
from evagg_core.backtest.runs import Request, check_request, start
from evagg_core.clock import EASTERN
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.tables.retail import BILLS
from evagg_core.tariff import Load, monthly_bills, read_tariff

_RATE = "dominion-gs2t"
_STEP = timedelta(minutes=5)
_VOLTS = 208
_CAPS_KW = range(80, 160, 10)
_ALL_BUT = 0.9999  # of the energy; its scheduler leaves a rounding error undelivered


def run() -> list[Result]:
    try:
        import acnportal.acnsim  # noqa: F401
    except ImportError:
        raise SkippedError("needs the `bench` extra") from None
    may, june = _sessions(5), _sessions(6)

    def delivers_all(cap_kw: int) -> bool:
        return (
            _least_laxity_kw(may, cap_kw).sum() * (_STEP / timedelta(hours=1)) >= _ALL_BUT * may["kwh"].sum()
        )

    cap_kw = _CAPS_KW[bisect_left(_CAPS_KW, True, key=delivers_all)]
    began = time.perf_counter()
    load_kw = _least_laxity_kw(june, cap_kw)
    their_s = time.perf_counter() - began
    theirs = monthly_bills(read_tariff(rate_file(_RATE)), Load(load_kw, _STEP)).iloc[0]
    ours, our_s = _evagg()
    rival = f"ACN-Sim's least-laxity-first at {cap_kw} kW"
    return [
        Result(f"JPL's June bill: evagg / {rival}", ours["bill_usd"], theirs["bill_usd"], "$", at_most=1),
        Result(
            "its energy: evagg / ACN-Sim", ours["energy_kwh"], theirs["energy_kwh"], "kWh", at_least=0.999
        ),
        Result("its time: ACN-Sim / evagg", their_s, our_s, "s", at_least=3),
    ]


def _evagg() -> tuple[pd.Series, float]:
    with TemporaryDirectory() as folder:
        store = Store(Path(folder, "store"))
        site = Site(fleet=write_fleet(Path(folder)), tariff=rate_file(_RATE), regulation=False)
        request = Request(FIRST_DAY, date(2018, 6, 30), [site], "jpl")
        (batch,) = start(store, request, check_request(store, request), workers=1)
        may, june = (
            replace(batch, fitted_for={day: day for day in batch.fitted_for if day.month == month})
            for month in (5, 6)
        )
        run_batch(store, may)
        june_s = seconds(lambda: run_batch(store, june))
        return store.read(BILLS, month="2018-06").iloc[0], june_s


def _sessions(month: int) -> pd.DataFrame:
    """Return the month's arrivals in whole steps, each asking for no more than its stay allows."""
    log = pd.read_csv(log_file(), parse_dates=["arrival", "departure"])
    log, first = log[log["arrival"].dt.month == month], pd.Timestamp(2018, month, 1)
    steps = {name: ((log[name] - first) / _STEP).round().astype(int) for name in ("arrival", "departure")}
    reach_kwh = POWER_KW * (steps["departure"] - steps["arrival"]) * (_STEP / timedelta(hours=1))
    sessions = pd.DataFrame(steps | {"kwh": np.minimum(log["energy_kwh"], reach_kwh), "first": first})
    return sessions[sessions["kwh"] > 0].sort_values("arrival")


def _least_laxity_kw(sessions: pd.DataFrame, cap_kw: float) -> pd.Series:
    from acnportal import acnsim, algorithms

    free_from: list[int] = []  # the log names no charger, so each car takes the first that is free
    events = []
    for number, (arrival, departure, kwh, _) in enumerate(sessions.itertuples(index=False)):
        station = next((at for at, step in enumerate(free_from) if step <= arrival), len(free_from))
        free_from[station : station + 1] = [departure]
        car = acnsim.EV(arrival, departure, kwh, str(station), str(number), acnsim.Battery(kwh, 0, POWER_KW))
        events.append(acnsim.PluginEvent(arrival, car))
    network, stations = acnsim.ChargingNetwork(), [str(at) for at in range(len(free_from))]
    for station in stations:
        network.register_evse(acnsim.EVSE(station, max_rate=1000 * POWER_KW / _VOLTS), _VOLTS, 0)
    network.add_constraint(acnsim.Current(stations), 1000 * cap_kw / _VOLTS, "cap")
    first = sessions["first"].iloc[0].tz_localize(EASTERN)
    scheduler = algorithms.SortedSchedulingAlgo(algorithms.least_laxity_first)
    simulator = acnsim.Simulator(
        network, scheduler, acnsim.EventQueue(events), first, _STEP / timedelta(minutes=1), verbose=False
    )
    simulator.run()
    load_kw = acnsim.aggregate_power(simulator)
    return pd.Series(load_kw, pd.date_range(first.tz_convert("UTC"), periods=len(load_kw), freq=_STEP))
