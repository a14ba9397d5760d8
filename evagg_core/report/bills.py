"""The owner's answer: what evagg took off a retail bill, and from which charges."""

from collections.abc import Sequence

from evagg_core.backtest.stored import rate_name
from evagg_core.backtest.tags import tag_text
from evagg_core.forecast.peak_hours import PEAKS
from evagg_core.report.selection import WHOLE
from evagg_core.report.source import Row, Source
from evagg_core.tariff import Tariff
from evagg_core.tariff.cautions import rate_gap

# A pool's or a portfolio's sites each have a meter, and so a bill, of their own.
_SITES = f"""
    WITH months AS (
        SELECT site, list(bills ORDER BY month) AS months, sum(bill_usd) AS bill_usd,
            sum(energy_kwh) AS energy_kwh, sum(plain_bill_usd) AS plain_bill_usd,
            sum(plain_demand_usd - demand_usd) AS demand_usd
        FROM bills WHERE run = $run GROUP BY site
    ), earned AS (
        SELECT site, min(operating_day) AS first_day, max(operating_day) AS last_day
        FROM days WHERE run = $run GROUP BY site
    ), left_out AS (
        SELECT DISTINCT site, true AS has_other_days
        FROM {WHOLE}.days ANTI JOIN days USING (run, site, operating_day) WHERE run = $run
    ), covered AS (
        SELECT site, min(operating_day) AS billed_from, max(operating_day) AS billed_to FROM {WHOLE}.loads
        JOIN bills USING (run, site) WHERE run = $run AND operating_day BETWEEN starts_on AND ends_on
        GROUP BY site
    ), latest AS (
        SELECT site, arg_max(fleet_id, operating_day) AS fleet_id, arg_max(tariff, operating_day) AS tariff,
            arg_max(settings, operating_day) AS settings
        FROM plans JOIN configs USING (config_id) WHERE run = $run GROUP BY site
    ), peaks AS (
        SELECT site, first(operating_day ORDER BY plain_kw + building_kw DESC, time_utc) AS operating_day
        FROM loads WHERE run = $run GROUP BY site
    ), peak_days AS (
        SELECT site, {{
            day: operating_day::VARCHAR,
            time: list((time_utc AT TIME ZONE 'America/New_York')::VARCHAR ORDER BY time_utc),
            plain_kw: list(round(plain_kw + building_kw, 2) ORDER BY time_utc),
            managed_kw: list(round(cars_kw + building_kw, 2) ORDER BY time_utc),
            building_kw: list(round(building_kw, 2) ORDER BY time_utc)
        }} AS peak_day
        FROM loads JOIN peaks USING (site, operating_day) WHERE run = $run GROUP BY site, operating_day
    )
    SELECT $run AS run, site, months, bill_usd, plain_bill_usd, demand_usd, first_day, last_day, peak_day,
        plain_bill_usd - bill_usd - demand_usd AS energy_usd, energy_kwh, fleet_id, tariff,
        has_other_days, billed_from, billed_to, settings ->> 'hourly_supply' AS hourly_supply,
        coalesce((settings ->> 'capacity_usd_kw_year')::DOUBLE, 0) AS capacity_usd_kw_year
    FROM months JOIN peak_days USING (site) LEFT JOIN earned USING (site) JOIN latest USING (site)
    LEFT JOIN left_out USING (site) LEFT JOIN covered USING (site)
    ORDER BY site
"""


def billed_sites(source: Source, summary: Row) -> list[Row]:
    """Return each site that has a bill. Its `totals` are the summary's, or empty until a day has ended."""
    sites, totals = source.rows(_SITES), {site["site"]: site for site in summary["sites"]}
    for site in sites:
        tariff = Tariff.from_json(site["tariff"])
        site["rate"] = rate_name(tariff)
        site["rate_gap"] = rate_gap(tariff, bool(site["hourly_supply"]))
        site["totals"] = own = totals.get(site["site"], {})
        site["tag"] = tag_text(own)
        site |= _gain(site, own)
        site["lost_months"] = [month["month"] for month in own.get("months", ()) if month["has_lost_money"]]
        site["whole_months"] = [month["month"] for month in own.get("months", ()) if not month["is_part"]]
        site["is_stale"] = summary["is_stale"]
    return sites


def _gain(site: Row, totals: Row) -> Row:
    """Return the gain, which is the ended days' value, and its parts. `other_usd` makes them add up."""
    profit_usd, tag_usd = totals.get("profit_usd", 0.0), 0.0
    if totals.get("tag_hours"):
        spared_kw = totals["plain_tag_kw"] - totals["tag_kw"]
        tag_usd = site["capacity_usd_kw_year"] * spared_kw * totals["tag_hours"] / PEAKS
    billed_usd = site["plain_bill_usd"] - site["bill_usd"]
    if (value_usd := totals.get("value_usd")) is None:
        value_usd = billed_usd + tag_usd + profit_usd
    rest_usd = value_usd - profit_usd - tag_usd - billed_usd
    has_rest = abs(rest_usd) >= 0.5
    is_cut = has_rest and bool(site["has_other_days"])  # the bills then hold days that the report leaves out
    return {
        "saving_usd": billed_usd + rest_usd if is_cut else billed_usd,
        "tag_usd": tag_usd,
        "other_usd": rest_usd if has_rest and not is_cut else 0.0,
        "value_usd": value_usd,
        "is_cut": is_cut,
    }


def rankings(billed: Sequence[Row]) -> list[list[Row]]:
    """Group the bills of the same cars and billed days on different rates, with the lowest first."""
    groups: dict[tuple[object, ...], list[Row]] = {}
    for site in sorted(billed, key=lambda site: site["bill_usd"]):
        groups.setdefault((site["fleet_id"], site["billed_from"], site["billed_to"]), []).append(site)
    return [group for group in groups.values() if len({site["rate"] for site in group}) > 1]


def is_in_market(source: Source) -> bool:
    """A run whose sites only lower their bills has no offers or forecasts to show."""
    return (
        source.row("""
        SELECT bool_or(tariff IS NULL OR coalesce((settings ->> 'regulation')::BOOL, true)) AS is_so
        FROM plans JOIN configs USING (config_id) WHERE run = $run
    """)["is_so"]
        is not False
    )
