"""What needs a person. Each problem's name is a row of the runbook."""

import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import date, datetime, timedelta
from typing import Literal, get_args

import pandas as pd

from evagg_core.books.losses import loss_text, loss_totals
from evagg_core.clock import (
    DAY,
    EASTERN,
    HOUR,
    bill_days,
    bill_month,
    eastern_text,
    local_day,
    local_time,
    plan_time,
)
from evagg_core.day.standing import CORRECTION_DAYS, has_closed
from evagg_core.forecast.peak_hours import is_eligible, peak_chances
from evagg_core.live.health.chargers import charger_problems
from evagg_core.live.health.heartbeats import Step, live_since
from evagg_core.live.health.inputs import site_faults
from evagg_core.live.health.recent import RecentRows
from evagg_core.live.inbox.rejected import REJECTED, first_reason, read_lines, rejected_files, unusual_file
from evagg_core.live.outbox.messages import utc_text
from evagg_core.live.removed import removed_sites
from evagg_core.market.rules import rules_of
from evagg_core.market.score import SCORES, rolling_scores, score_warnings
from evagg_core.pjm import feeds
from evagg_core.pjm.coverage import coverage
from evagg_core.pjm.posting import last_overdue_day
from evagg_core.settings import Settings, Site
from evagg_core.store import Store
from evagg_core.store.check import check, lately_replaced
from evagg_core.store.system_load import LoadVersions
from evagg_core.store.tables.operations import ALL_SITES, HEARTBEATS, MESSAGES
from evagg_core.store.tables.reports import METER_DELIVERIES
from evagg_core.store.tables.results import CIRCUIT_LOADS
from evagg_core.store.tables.retail import LOADS
from evagg_core.store.tables.setup import LIVE, OBSERVED_CARS
from evagg_core.text import dollars, one_line

# Someone must act now, or an offer or a driver is at risk. The other problems are warnings.
Critical = Literal[
    "bad_settings",
    "no_run",
    "no_plan",
    "plan_failed",
    "bid_failed",
    "send_failed",
    "missed_gate",
    "not_sent",
    "no_stays",
    "no_gateway",
    "gateway_fault",
    "limits_ignored",
    "over_limit",
]
Name = Literal[
    Critical,
    "fetch_failed",
    "inbox_failed",
    "settle_failed",
    "thin_failed",
    "export_failed",
    "old_prices",
    "ingest_behind",
    "no_load_forecast",
    "charge_only",
    "rejected_files",
    "unusual_readings",
    "unsettled_hours",
    "shortfall",
    "out_of_reach",
    "over_budget",
    "site_removed",
    "low_score",
    "meter_mismatch",
    "low_disk",
    "damaged_files",
    "stray_files",
    "chargers_offline",
]
MISSED_BIDS = ("missed_gate", "not_sent")
PAST_EVENTS = (
    *MISSED_BIDS,
    "shortfall",
    "out_of_reach",
    "over_budget",
    "over_limit",
    "unusual_readings",
    "site_removed",
)

_RUN_OVERDUE = timedelta(minutes=75)
_PLAN_OVERDUE = timedelta(minutes=30)
_LEAST_LISTED = timedelta(minutes=30)
_OLD_PRICES = 3 * HOUR
_LEAST_FREE_BYTES = 500 * 2**20
_POSTED_BY = {
    "da_lmp": feeds.DA_HOURLY,
    "rt_lmp": feeds.RT_HOURLY,
    **dict.fromkeys(("rmccp", "rmccp_up", "rmccp_down"), feeds.BILL),
}
_LOOK_BACK = 14 * DAY
_OUT_OF_REACH_SHARE = 0.15
_PEAK_TOLERANCE = 0.05  # real cars follow a budget about this closely
_COUNT_KWH = 1.0  # a register may be this far out
_LEAST_GAP_KWH, _GAP_SHARE = 10, 0.25  # sound cars draw about 5% under their limit, and some taper


@dataclass(frozen=True)
class Problem:
    """One thing that needs a person."""

    name: Name
    site: str
    text: str
    day: date | None = None  # the day that it is about, if it is an event and not a state
    subject: str = ""  # tells it from another of its kind on the same day
    is_over: bool = False  # it is no longer listed, but must be told of if it never was

    def __post_init__(self) -> None:
        for name in ("text", "subject"):  # they quote files' names and cells
            object.__setattr__(self, name, one_line(getattr(self, name)))

    @property
    def severity(self) -> str:
        return "critical" if self.name in get_args(Critical) else "warning"

    @property
    def identity(self) -> tuple[object, ...]:
        return self.name, self.site, self.day, self.subject


def failure(site: str, step: Step, error: str) -> Problem:
    return Problem(f"{step}_failed", site, error)  # type: ignore[arg-type]


def bad_files(store: Store, since: date | None = None) -> Iterator[Problem]:
    findings = [*check(store, is_thorough=False, since=since), *lately_replaced(store)]
    names: dict[str, Name] = {"damaged": "damaged_files", "stray": "stray_files"}
    for kind, name in names.items():
        if own := [each for each in findings if each.problem == kind]:
            others = f" So it is with {len(own) - 1} more." if len(own) > 1 else ""
            repair = "" if own[0].moved_to else " `evagg check --repair` moves such files aside."
            yield Problem(name, ALL_SITES, f"{own[0].path} {own[0].reason}. {own[0].cure}{others}{repair}")


def find(store: Store, settings: Settings, recent: Sequence[RecentRows], now: datetime) -> list[Problem]:
    """Return the problems of the sites in `recent`, and those that all of `settings`' sites share."""
    beats = store.read(HEARTBEATS, site=[ALL_SITES, *(each.site.name for each in recent)])
    messages = store.read(MESSAGES, local_day(now) - DAY)
    found = [failure(beat.site, beat.step, beat.error) for beat in beats.itertuples() if beat.error]
    if settings.fault:
        found.append(Problem("bad_settings", ALL_SITES, settings.fault))
    for each in recent:
        if faults := site_faults(store, each.site, now):
            found.append(Problem("bad_settings", each.site.name, " ".join(faults)))
        own_beats = beats[beats["site"] == each.site.name]
        found += _runs_that_never_happened(each, own_beats, now)
        found += _missed_gates(each, live_since(own_beats) or now, now)
        found += _days_with_no_stay(store, each, now)
        found += _troubled_hours(each, messages[messages["site"] == each.site.name], now)
        found += _troubled_results(each, now)
        read = store.read(METER_DELIVERIES, local_day(now) - CORRECTION_DAYS * DAY, site=each.site.name)
        if freshly_read := set(read["operating_day"][read["known_at"] > now - DAY]):
            found += _troubled_bill(store, each.site, freshly_read, now)
            found += _over_limit(store, each, freshly_read)
        found += _unusual_readings(settings, each.site.name, now)
    for site, day in removed_sites(store, [site.name for site in settings.sites], now).items():
        if day >= local_day(now) - DAY:
            text = (
                f"It has bid for {day}, and is no longer in the settings. Those bids stand, and are settled. "
                "If it was renamed, its history and its month's peak stay under this name."
            )
            found.append(Problem("site_removed", site, text, day))
    found += _old_data(store, settings.nodes, now) if settings.nodes else ()
    found += _no_load_forecast(store, now) if settings.needs_system_load else ()
    found += [Problem(*each) for each in charger_problems(settings, now)]
    return [*found, *_folders(store, settings)]


def _runs_that_never_happened(recent: RecentRows, beats: pd.DataFrame, now: datetime) -> Iterator[Problem]:
    site, ran_at = recent.site.name, beats["last_at"][beats["step"] == "settle"].max()
    if pd.isna(ran_at):
        yield Problem("no_run", site, "The hourly flow has never run. Start `evagg serve`, or a worker.")
    elif now - ran_at > _RUN_OVERDUE:
        text = f"The hourly flow last ran at {eastern_text(ran_at)}. Check `evagg serve`, or the workers."
        yield Problem("no_run", site, text)
    for day in (local_day(now), local_day(now) + DAY):
        was_due = (
            len(beats) and beats["first_at"].min() < local_time(day) and plan_time(day) + _PLAN_OVERDUE < now
        )
        if was_due and recent.site.parts.is_planned(day) and day not in set(recent.plans["operating_day"]):
            cure = "Run `evagg plan` before midnight." if now < local_time(day) else "Cars charge as usual."
            yield Problem("no_plan", site, f"{day} has no plan, so it is not activated. {cure}", day)


def _is_over(day: date, found_at: datetime, now: datetime) -> bool:
    """Trouble with an hour is listed until its day ends, and for a while if it was only found later."""
    return now >= max(local_time(day + DAY), found_at + _LEAST_LISTED)


def _missed_gates(recent: RecentRows, first_run_at: datetime, now: datetime) -> Iterator[Problem]:
    """The hours that were found together are one problem, so that an outage pages once."""
    site, bids = recent.site, recent.bids[recent.bids["made_at"] > now - DAY]
    missed = bids[(bids["status"] == "not_bid") & (bids["hour_utc"] - rules_of(site).gate > first_run_at)]
    for (day, found_at), own in missed.groupby(["operating_day", "made_at"]):
        hours = ", ".join(eastern_text(hour).removeprefix(f"{day} ") for hour in own["hour_utc"])
        cure = "Zero the standing regulation offer for each." if site.regulation else "The log says why."
        text = f"{len(own)} hour(s) had no bid by their gate: {day} {hours}. {cure}"
        subject = utc_text(own["hour_utc"].min())
        yield Problem("missed_gate", site.name, text, day, subject, _is_over(day, found_at, now))


def _days_with_no_stay(store: Store, recent: RecentRows, now: datetime) -> Iterator[Problem]:
    site, plans, bids, days = recent.site.name, recent.plans, recent.bids, recent.days
    empty = {*bids["operating_day"][bids["finding"] == "no_stays"], *days["operating_day"][days["cars"] == 0]}
    plans = plans[plans["is_active"] & plans["operating_day"].isin(empty)]
    for plan in plans[plans["operating_day"] >= local_day(now) - DAY].itertuples():
        day = plan.operating_day
        if store.read(OBSERVED_CARS, day, day + DAY, site=site).empty:
            text = (
                f"No stay has been reported for {day}, so nothing is offered. Its notice promised drivers "
                f"{dollars(plan.expected_rewards_usd)}, and the books pay nobody until their stays come."
            )
            yield Problem("no_stays", site, text, day, is_over=day < local_day(now))


def _troubled_hours(recent: RecentRows, messages: pd.DataFrame, now: datetime) -> Iterator[Problem]:
    site, bids = recent.site.name, recent.bids[recent.bids["made_at"] > now - DAY]
    is_held = (bids["status"] != "not_bid") & (bids["reason"] != "") & (bids["finding"] == "")
    for day, hours in bids[is_held].groupby("operating_day"):
        text = f"{len(hours)} hour(s) of {day} only charge the cars: {hours['reason'].iloc[-1].rstrip('.')}."
        yield Problem("charge_only", site, text, day, is_over=day < local_day(now))
    is_sent = messages["posted_at"].notna() | (messages["written_at"].notna() & ~messages["has_webhook"])
    for lost in messages[~is_sent & messages["send_by"].between(now - DAY, now)].itertuples():
        day = lost.operating_day
        when = day if lost.kind == "notice" else eastern_text(lost.hour_utc)
        text = f"The {lost.kind} for {when} was not delivered in time. See `messages`."
        yield Problem("not_sent", site, text, day, lost.message_id, _is_over(day, lost.send_by, now))


def _troubled_results(recent: RecentRows, now: datetime) -> Iterator[Problem]:
    site = recent.site.name
    overdue = recent.unsettled[recent.unsettled["hour_utc"] < now - DAY]
    if waiting := [day for day in overdue["operating_day"] if not has_closed(day, now, recent.site)]:
        text = f"{len(waiting)} hour(s) have no price. Run `evagg ingest --from {waiting[0]}`."
        yield Problem("unsettled_hours", site, text)
    since_yesterday = recent.days[recent.days["operating_day"] >= local_day(now) - DAY]
    for day, rows in since_yesterday.groupby("operating_day"):
        lost = loss_totals(rows)
        # A driver who left before the time that they declared is no fault of the site's.
        if lost["limited_stays"] or (lost["short_stays"] and rows["shortfall_kwh"].any()):
            yield Problem("shortfall", site, f"On {day}: {loss_text(lost)} See `departures`.", day)
    for day, left in recent.departures.groupby("operating_day"):
        limited_kwh = recent.site.efficiency * left["under_unlimited_kwh"].sum()
        lacking_kwh = left["out_of_reach_kwh"].sum() - limited_kwh
        asked_kwh = (left["wanted_kwh"] - left["arrival_kwh"]).sum()
        if lacking_kwh > _OUT_OF_REACH_SHARE * asked_kwh > 0:
            text = (
                f"On {day}, {lacking_kwh:,.1f} kWh that drivers wanted was more than their stays or "
                "their cars allowed. See `departures`."
            )
            yield Problem("out_of_reach", site, text, day)
    metered = recent.against_meter
    if metered and metered["gap_kwh"] > max(_LEAST_GAP_KWH, _GAP_SHARE * metered["moved_kwh"]):
        text = (
            f"Over its last {metered['hours']} metered hour(s), the model and the meter differ by "
            f"{metered['gap_kwh']:,.0f} of {metered['moved_kwh']:,.0f} kWh. Check that the chargers follow."
        )
        yield Problem("meter_mismatch", site, text)
    latest = [score for name in SCORES for score in rolling_scores(recent.settlements[name]).tail(1)]
    yield from (Problem("low_score", site, text) for text in score_warnings(pd.Series(latest).min()))


def _troubled_bill(store: Store, site: Site, days: set[date], now: datetime) -> Iterator[Problem]:
    """Name a fresh reading that sets the month's peak, if the cars were not meant to draw that much."""
    start_day = site.bill_start_day
    first = bill_days(bill_month(local_day(now) - DAY, start_day), start_day)[0]
    loads = store.read(LOADS, first, run=LIVE, site=site.name)
    excess_kw = loads["cars_kw"] - loads["planned_kw"]
    total_kw = loads["cars_kw"] + loads["building_kw"]
    months = [bill_month(day, start_day) for day in loads["operating_day"]]
    meant_kw = (total_kw - excess_kw.clip(0)).groupby(months).transform("max")
    is_costly = total_kw > (1 + _PEAK_TOLERANCE) * meant_kw
    is_news = loads["operating_day"].isin(days)
    for peak in loads.loc[total_kw[is_costly & is_news].nlargest(1).index].itertuples():
        text = (
            f"The meters put the cars at {peak.cars_kw:,.1f} kW from {utc_text(peak.time_utc)}, where at "
            f"most {peak.planned_kw:,.1f} was planned. That raises the month's peak. If the reading is "
            "wrong, send the right one; if not, check that the chargers follow their budget."
        )
        yield Problem("over_budget", site.name, text, peak.operating_day, str(peak.time_utc))


def _over_limit(store: Store, recent: RecentRows, days: set[date]) -> Iterator[Problem]:
    """Name the demand window, or else the hour, that fresh readings put furthest over a limit."""
    site = recent.site
    if site.circuits:
        loads = store.read(CIRCUIT_LOADS, min(days), run=LIVE, site=site.name)
        is_over = loads["cars_kw"].abs() > (1 + _PEAK_TOLERANCE) * loads["limit_kw"] + _COUNT_KWH
        for peak in loads[is_over & loads["operating_day"].isin(days)].nlargest(1, "cars_kw").itertuples():
            text = (
                f"The meters put the circuit {peak.circuit} at {peak.cars_kw:,.1f} kW from "
                f"{utc_text(peak.time_utc)}, and its limit is {peak.limit_kw:g}. Find the chargers that do "
                "not keep to it, or the stays that lack a charger_id."
            )
            yield Problem("over_limit", site.name, text, peak.operating_day, peak.circuit)
    if site.import_limit_kw is None:
        return
    hours = recent.settlements.rename(columns={"hour_utc": "time_utc"})
    hours = hours.assign(cars_kw=1000 * hours["metered_mwh"], planned_kw=1000 * hours["model_mwh"])
    for rows in (store.read(LOADS, min(days), run=LIVE, site=site.name), hours):
        window_h = min(rows["time_utc"].diff().dropna() / HOUR, default=1.0)
        # More was planned only if the limit was higher then.
        limit_kw = (1 + _PEAK_TOLERANCE) * rows["planned_kw"].clip(site.import_limit_kw)
        over = rows[rows["cars_kw"] > limit_kw + _COUNT_KWH / min(window_h, 1.0)]
        over = over[over["time_utc"].dt.tz_convert(EASTERN).dt.date.isin(days)]
        for peak in over.nlargest(1, "cars_kw").itertuples():
            text = (
                f"The meters put the cars at {peak.cars_kw:,.1f} kW from {utc_text(peak.time_utc)}, and "
                f"import_limit_kw is {site.import_limit_kw:g}. Find the chargers that do not keep to it."
            )
            yield Problem("over_limit", site.name, text, local_day(peak.time_utc))
            return


def _unusual_readings(settings: Settings, site: str, now: datetime) -> Iterator[Problem]:
    for day in (local_day(now) - DAY, local_day(now)):
        path = unusual_file(settings.inbox, site, day)
        if notes := read_lines(path):
            text = (
                f"{len(notes)} reading(s) are unusual, but were stored. The first is of {notes[0]} "
                f"If one is wrong, send the right one under the same time. {path} lists them."
            )
            yield Problem("unusual_readings", site, text, day)


def _old_data(store: Store, nodes: Sequence[str], now: datetime) -> Iterator[Problem]:
    old, behind = [], []
    for held in coverage(store, nodes, now - _LOOK_BACK, now + 2 * DAY):
        if held.series in _POSTED_BY:
            what = f"{held.series} {held.node}".strip()
            if held.series != "da_lmp" and (held.latest_hour or now - _LOOK_BACK) + HOUR < now - _OLD_PRICES:
                old.append(what)
            posted = local_time(last_overdue_day(_POSTED_BY[held.series], now))
            if (held.latest_verified_hour or now - _LOOK_BACK) < posted:
                behind.append(what)
    if old:
        text = f"Prices are over {_OLD_PRICES // HOUR} hours old: {', '.join(old)}. Run `evagg ingest`."
        yield Problem("old_prices", ALL_SITES, text)
    if behind:
        text = f"Verified prices are over a day behind PJM: {', '.join(behind)}. Run `evagg ingest`."
        yield Problem("ingest_behind", ALL_SITES, text)


def _no_load_forecast(store: Store, now: datetime) -> Iterator[Problem]:
    today = local_day(now)
    if is_eligible(today) and peak_chances(LoadVersions(store).as_of(now, today.year), today) is None:
        text = "There is no forecast of PJM's load today, so a peak hour would be missed. Run `evagg ingest`."
        yield Problem("no_load_forecast", ALL_SITES, text)


def _folders(store: Store, settings: Settings) -> Iterator[Problem]:
    if rejected := rejected_files(settings.inbox):
        text = (
            f"{len(rejected)} bad file(s) are set aside in {settings.inbox / REJECTED}, with reasons. "
            f"Mend and resend them, then empty that folder. The latest: {first_reason(rejected[-1])}"
        )
        yield Problem("rejected_files", ALL_SITES, text, subject=rejected[-1].name)
    if store.exists and (free_bytes := shutil.disk_usage(store.root).free) < _LEAST_FREE_BYTES:
        yield Problem(
            "low_disk", ALL_SITES, f"The store's disk has {free_bytes // 2**20} MiB free. Free some."
        )
