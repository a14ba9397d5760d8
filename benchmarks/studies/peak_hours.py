"""How well PJM's five peak hours are foreseen, on the summers of 2015 to 2019.

Each hour gets the chance that its own bid would see, at its gate. The truth is the metered load's five peaks.
The rule to beat calls the forecast's three highest hours, on a day whose highest reaches both 93% of last
summer's fifth peak and 99% of this summer's so far.
"""

from collections.abc import Callable
from dataclasses import replace
from datetime import date
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd

from benchmarks.harness import seconds, shared_data
from evagg_core.clock import DAY_HOURS, local_time, plan_time
from evagg_core.forecast.peak_hours import PEAKS, five_peaks, is_eligible, peak_chances
from evagg_core.market.history import SystemLoad, summer_days
from evagg_core.market.rules import rules_of
from evagg_core.pjm.importing import import_files
from evagg_core.settings import SiteSettings
from evagg_core.store import Store
from evagg_core.store.as_of import END_OF_TIME
from evagg_core.store.system_load import LoadVersions

_YEARS = range(2015, 2020)
_CALLS = (0.02, 0.05, 0.1)  # the chances that count as a call
_BINS = [0, 0.002, 0.02, 0.05, 0.1, 0.25, 0.5, 1.001]


def main() -> None:
    with TemporaryDirectory() as folder:
        store = Store(Path(folder))
        import_files(
            store, [shared_data() / f"load/{n}.csv" for n in ("hrl_load_metered", "load_frcstd_hist")]
        )
        loads = LoadVersions(store)
        hours = pd.DataFrame([row for year in _YEARS for row in _hours(loads, year)])
        _print_calls(hours)
        for name in ("chance", "chance_alone"):
            _print_calibration(hours, name)
        _print_constants(loads)
        known = loads.as_of(local_time(day := date(2019, 6, 3), 15), day.year)
        print(f"\nA call on {day} takes {1000 * seconds(lambda: peak_chances(known, day), 99):.1f} ms.")
        days = [day for year in _YEARS for day in filter(is_eligible, summer_days(year))]
        seen = sum(peak_chances(loads.as_of(plan_time(day), day.year), day) is not None for day in days)
        print(f"The 16:00 plan has a forecast for {seen} of {len(days)} days.")


def _hours(loads: LoadVersions, year: int) -> list[dict[str, float]]:
    rows, rules = [], rules_of(SiteSettings())
    peaks = five_peaks(loads.as_of(END_OF_TIME, year), year).hours_utc
    for day in filter(is_eligible, summer_days(year)):
        for hour in range(DAY_HOURS):
            known = loads.as_of(rules.decision_time(local_time(day, hour)), year)
            alone = replace(known, **{name: {year: each[year]} for name, each in vars(known).items()})
            ways: dict[str, tuple[Callable[[SystemLoad, date], np.ndarray | None], SystemLoad]] = {
                "chance": (peak_chances, known),
                "chance_alone": (peak_chances, alone),  # with no earlier summer on file
                "rule": (_rule, known),
            }
            found = {name: way(seen, day) for name, (way, seen) in ways.items()}
            row = {name: 0.0 if each is None else float(each[hour]) for name, each in found.items()}
            rows.append({"year": year, "is_peak": local_time(day, hour) in peaks, **row})
    return rows


def _rule(known: SystemLoad, day: date) -> np.ndarray:
    last, this = (five_peaks(known, year).loads_mw[PEAKS - 1 :] for year in (day.year - 1, day.year))
    forecast_mw = np.nan_to_num(known.forecast_mw[day.year][summer_days(day.year).index(day)])
    is_called = forecast_mw.max() >= max(0.93 * sum(last), 0.99 * sum(this))
    return is_called * np.isin(np.arange(DAY_HOURS), forecast_mw.argsort()[-3:])


def _print_calls(hours: pd.DataFrame) -> None:
    calls = {"The rule": hours["rule"] > 0}
    calls |= {f"Chance of {least:.0%} or more": hours["chance"] >= least for least in _CALLS}
    calls[f"{_CALLS[1]:.0%}, with no earlier summer"] = hours["chance_alone"] >= _CALLS[1]
    print(f"| Hours called, peaks caught | {' | '.join(map(str, _YEARS))} | All |")
    print("|---" * (len(_YEARS) + 2) + "|")
    for name, is_called in calls.items():
        counts = (
            hours[is_called].groupby("year")["is_peak"].agg(["size", "sum"]).reindex(_YEARS, fill_value=0)
        )
        cells = (f"{called}, {caught}" for called, caught in [*counts.to_numpy(), counts.sum()])
        print(f"| {name} | {' | '.join(cells)} |")


def _print_calibration(hours: pd.DataFrame, name: str) -> None:
    print(f"\n| `{name}` | Hours | Peaks expected | Peaks found |\n|---|---|---|---|")
    for span, own in hours.groupby(pd.cut(hours[name], _BINS, right=False)):
        cells = f"{len(own)} | {own[name].sum():.1f} | {own['is_peak'].sum()}"
        print(f"| {span.left:.1%} to {min(span.right, 1):.1%} | {cells} |")
    print(f"| All | {len(hours)} | {hours[name].sum():.1f} | {hours['is_peak'].sum()} |")
    print(f"\nSquared error, summed: {((hours[name] - hours['is_peak']) ** 2).sum():.1f}")


def _print_constants(loads: LoadVersions) -> None:
    """Measure the estimate's constants, on 2014 too. Hot days are the top quarter of a summer's forecasts."""
    days, shares, errors = [], [], []
    for year in (_YEARS[0] - 1, *_YEARS):
        known, own = loads.as_of(END_OF_TIME, year), np.flatnonzero([*map(is_eligible, summer_days(year))])
        metered_mw, forecast_mw = known.metered_mw[year][own], known.forecast_mw[year][own]
        is_hot = forecast_mw.max(axis=1) > np.quantile(forecast_mw.max(axis=1), 0.75)
        days += list(own)
        shares += list(metered_mw.max(axis=1) / metered_mw.max(axis=1).mean())
        errors += list((metered_mw / forecast_mw - 1)[is_hot, 14:19])
    curve = np.polynomial.Polynomial.fit(days, shares, 2)
    (hottest,), (start, end) = curve.deriv().roots(), map(float, curve.roots())
    weather = pd.Series((shares - curve(np.array(days))) / curve(hottest))
    print(
        f"\nForecast error {np.std(errors):.3f}, and {np.diff(errors).std():.4f} from hour to hour. "
        f"Hottest day {hottest:.0f}, half-width {(end - start) / 2:.0f}. "
        f"Weather {weather.std():.3f}, memory {weather.autocorr():.2f}."
    )


if __name__ == "__main__":
    main()
