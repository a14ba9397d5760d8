"""Backtest a log on each of some rates, and search for its least limit on the cheapest."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from pathlib import Path
from typing import Any

from evagg_core.assess.least_limit import LimitTrials, least_limit
from evagg_core.backtest.batch import run_batch
from evagg_core.backtest.runs import Request, check_request, start
from evagg_core.backtest.summary import summarise_runs
from evagg_core.backtest.sweep import Sweep, load_sweep
from evagg_core.books.losses import allowed_stays
from evagg_core.day.site import SiteConfig, site_tariff
from evagg_core.errors import InputError
from evagg_core.settings import Settings, Site
from evagg_core.settings.base import build
from evagg_core.stays.fleet import Fleet
from evagg_core.stays.fleet_file import fleet_csv
from evagg_core.store import Store
from evagg_core.tariff.cautions import rate_gap

# Announces a step of so many days, and returns what to call after each.
Progress = Callable[[str, int], Callable[[], object]]

_OF_A_RATE = (
    *("energy_kwh", "bill_usd", "plain_bill_usd", "saving_usd", "saving_range_usd", "months", "stays"),
    *("short_stays", "short_kwh", "worst_short_kwh", "limited_stays", "limited_kwh"),
    *("driver_input", "assumed_power_stays", "assumed_power_kw", "warnings"),
)


def sites_by_rate(name: str, fleet: Path, sweep: Sweep, zone: str | None) -> dict[str, Site]:
    """Return the lot on each rate that `sweep` names. No settings file or variable has a say."""

    def load(given: dict[str, Any]) -> Settings:
        # A building's readings may name their zone, so the log's must be known beside them.
        own = {"name": name, "regulation": False, "timezone": zone if "building_load" in given else None}
        return build(Settings, {"sites": [build(Site, own | given | {"fleet": fleet})]})

    for setting, values in sweep.items():
        if setting == "fleet" or (setting != "tariff" and len(set(values)) > 1):
            raise InputError(
                f"--set {setting}: assess takes one log, and one value of a setting. Use `evagg backtest`."
            )
    if not all(sweep.get("tariff", [""])):
        raise InputError("Name your retail rate's file with --tariff.")
    sites = {}
    for variant in load_sweep(load, {}, sweep)[1]:
        (site,) = variant.sites
        if site.parts.needs_market or site.parts.needs_system_load:
            raise InputError(
                "regulation, hourly_supply and capacity_usd_kw_year need PJM's data, and assess has none. "
                "Leave them out, or use `evagg backtest`."
            )
        site_tariff(site)  # a bad rate is refused before any other is run
        sites[variant.varied.get("tariff") or Path(str(site.tariff)).stem] = site
    return sites


def assessed_days(fleet: Fleet, first: date, last: date) -> tuple[date, date]:
    """Return the first and last of these days on which a stay began."""
    began = fleet.rows.groupby("vehicle_id")["day"].first()
    if not began.between(first, last).any():
        raise InputError(
            f"No stay begins within --from and --to. The log is from {began.min()} to {began.max()}."
        )
    return max(first, began.min()), min(last, began.max())


@dataclass(frozen=True)
class Assessor:
    """Runs backtests of some days, in a store of their own."""

    store: Store
    first_day: date
    last_day: date
    progress: Progress

    def assess(self, fleet: Fleet, sites: Mapping[str, Site]) -> dict[str, Any]:
        """Return the totals on the rate with the lowest bill, with those on every rate under `rates`."""
        Path(str(next(iter(sites.values())).fleet)).write_text(fleet_csv(fleet), encoding="utf-8")
        rates = [{"tariff": name, **self._backtest(run_name(name), site)} for name, site in sites.items()]
        # A rate that leaves out supply or delivery must not win by it.
        rates.sort(
            key=lambda rate: (bool(rate["rate_gap"]), sum(month["bill_usd"] for month in judged_months(rate)))
        )
        site = sites[rates[0]["tariff"]]

        def under(limit_kw: float) -> dict[str, Any]:
            return self._backtest(
                f"under {limit_kw:g} kW", site.model_copy(update={"import_limit_kw": limit_kw})
            )

        trials = LimitTrials(SiteConfig.of("", site), self.first_day, self.last_day)
        limit_kw, totals = least_limit(trials, rates[0], site.service_level, under) or (None, None)
        circuits = trials.by_circuit()
        return rates[0] | {
            "first_day": str(self.first_day),
            "last_day": str(self.last_day),
            "service_level": site.service_level,
            "least_limit_kw": limit_kw,
            "at_least_limit": totals and {name: totals[name] for name in ("short_stays", "limited_stays")},
            "sharing_limit_kw": round(
                trials.least_kw(allowed_stays(rates[0]["stays"], site.service_level)), 1
            ),
            "plain_limit_kw": round(trials.plain_peak_kw, 2),
            "circuits": circuits,
            "limiting_circuit": next((own["name"] for own in circuits if own["limited_stays"]), None),
            "rates": rates,
        }

    def _backtest(self, name: str, site: Site) -> dict[str, Any]:
        request = Request(self.first_day, self.last_day, [site], name)
        runs = check_request(self.store, request)
        for batch in start(self.store, request, runs, workers=1):
            run_batch(self.store, batch, self.progress(f"Backtest {name}", batch.site_days))
        (totals,) = summarise_runs(self.store, runs)[0]["sites"]
        own = {field: totals[field] for field in _OF_A_RATE if field in totals}
        return own | {"rate_gap": rate_gap(runs[0].configs[0].tariff)}


def run_name(rate: str) -> str:
    return f"on {rate}"


def judged_months(rate: Mapping[str, Any]) -> Sequence[Mapping[str, Any]]:
    """Return the whole months, or the parts of months if there is none."""
    return [month for month in rate["months"] if not month["is_part"]] or rate["months"]
