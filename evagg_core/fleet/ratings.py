"""The most that a site's chargers can do, by its fleet file, its limits and the gateway's list."""

from collections.abc import Sequence

from evagg_core.fleet.fleet import Fleet
from evagg_core.metering.checks import Ratings
from evagg_core.settings import SiteSettings


def ratings_of(fleet: Fleet, settings: SiteSettings, ports_kw: Sequence[float] = ()) -> Ratings:
    cars, firsts = fleet.steps, fleet.rows[fleet.step_usd == 0]
    busiest_kw = max(firsts.groupby("day", dropna=False)["power_kw"].sum(), default=0.0)
    lot_kw = settings.import_limit_kw or max(busiest_kw, sum(ports_kw))
    return Ratings(
        charger_kw=max([cars.charge_kw.max(initial=0), *ports_kw]),
        lot_kw=lot_kw,
        feed_kw=max(lot_kw, busiest_kw) * cars.discharge_kw.any(),
        battery_kwh=cars.capacity_kwh.max(initial=0),
        is_listed=bool(ports_kw),
    )
