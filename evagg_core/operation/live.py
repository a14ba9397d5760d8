"""The live steps for one site. Each works out from the store what is left, so it can be repeated."""

import json
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from datetime import date, datetime
from typing import Any

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, HOUR, is_working_day, local_day, local_time, plan_time
from evagg_core.errors import InputError
from evagg_core.fleet.dispatch import SetPoints
from evagg_core.forecast.history import price_age_hours
from evagg_core.forecast.outlook import Fits, fit_all, is_fit_due
from evagg_core.forecast.sarima import Fit
from evagg_core.known import DAY_HOURS, Known
from evagg_core.operation.checks import check_live, check_node
from evagg_core.operation.desk import Desk
from evagg_core.operation.hourly import charge_only
from evagg_core.operation.ledger import Ledger
from evagg_core.operation.lots import Bid
from evagg_core.operation.planning import plan_day
from evagg_core.operation.settling import has_closed
from evagg_core.operation.site_day import SiteDay, inputs_id
from evagg_core.operation.views import Actuals, forecast_id, make_view
from evagg_core.pjm.rules import Rules
from evagg_core.settings import Site, Terms
from evagg_core.store import Store
from evagg_core.store.as_of import Market
from evagg_core.store.rows import Rows
from evagg_core.store.schema import Table
from evagg_core.store.tables.decisions import BIDS, FITS, PLANS, SET_POINTS
from evagg_core.store.tables.operations import MESSAGES
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from evagg_core.store.tables.setup import LIVE, OBSERVED_CARS

CORRECTION_DAYS = 90  # how long a closed day is watched for corrections

_PLAN_COLUMNS = ["operating_day", "is_active", "incentive_usd", "config_id"]
_Plan = dict[Hashable, Any]


@dataclass(frozen=True)
class Decision:
    """A plan or a bid, which is of no use after `send_by`."""

    desk: Desk
    day: date
    hour_utc: datetime | None
    send_by: datetime


# Stores a decision's rows, which are none if it was made before. Without one, they are simply written.
Commit = Callable[[Decision, dict[Table, pd.DataFrame]], None]


def plan_tomorrow(store: Store, site: Site, now: datetime, commit: Commit | None = None) -> pd.DataFrame:
    """Plan the day after `now`, unless that is done. Return its row of `plans`; none for a day off."""
    check_live(site)
    desk, day = Desk.of(LIVE, site), local_day(now) + DAY
    check_node(store, desk.terms.node, day)
    mine: dict[str, Any] = {"run": LIVE, "site": site.name}
    if is_working_day(day):
        with store.lock(f"plan {site.name}"):
            frames = {}
            if store.read(PLANS, day, day + DAY, **mine).empty:
                known = _known_for_plan(store, desk.terms, day, now)
                fits, fitted_for = _reusable_fits(store, desk, day) or (fit_all(known, desk.terms), day)
                view, rows = make_view(known, fits, desk.terms), Rows()
                Ledger(rows, desk, day).planned(plan_day(desk, view), view, fits, fitted_for)
                frames = desk.setup_rows() | rows.frames()
            if commit:
                commit(Decision(desk, day, None, local_time(day)), frames)
            else:
                store.write(frames)
    return store.read(PLANS, day, day + DAY, **mine)


def bid_open_hour(store: Store, site: str, now: datetime, commit: Commit | None = None) -> pd.DataFrame:
    """Bid the hour whose gate closes next, unless that is done. Return its rows of `bids`.

    A day runs on the settings and fleet of its plan.
    """
    today = local_day(now)
    with store.lock(f"site {site}"):
        plans = store.read(PLANS, today, today + 2 * DAY, columns=_PLAN_COLUMNS, run=LIVE, site=site)
        open_hours = _Books(store, site, now, plans).bid(commit)
    bids = store.read(BIDS, today, run=LIVE, site=site)
    return bids[bids["hour_utc"].isin(open_hours)]


def settle_ended_hours(store: Store, site: str, now: datetime) -> pd.DataFrame:
    """Record missed gates, and settle all that has ended or changed. Return the new `settlements`."""
    mine: dict[str, Any] = {"run": LIVE, "site": site}
    with store.lock(f"site {site}"):
        plans = store.read(PLANS, None, local_day(now) + 2 * DAY, columns=_PLAN_COLUMNS, **mine)
        days = store.read(DAYS, columns=["operating_day", "status", "inputs_id", "settled_at"], **mine)
        plans = plans.merge(days, on="operating_day", how="left")
        is_recent = plans["operating_day"] >= local_day(now) - CORRECTION_DAYS * DAY
        books = _Books(store, site, now, plans[is_recent | ~plans["status"].isin(["final", "estimated"])])
        hours = store.read(SETTLEMENTS, books.first_day, columns=["settled_at"], **mine)
        # Replaying an earlier moment must not undo what was learned since.
        if not (hours["settled_at"] > now).any() and not (days["settled_at"] > now).any():
            books.settle()
    return store.read(SETTLEMENTS, books.first_day, settled_at=now, **mine)


class _Books:
    """Some of a site's planned days, as they stand at `now`."""

    def __init__(self, store: Store, site: str, now: datetime, plans: pd.DataFrame) -> None:
        self.store, self.site, self.now = store, site, now
        self.mine: dict[str, Any] = {"run": LIVE, "site": site}
        self.plans: list[_Plan] = plans.to_dict("records")
        self.first_day = min((plan["operating_day"] for plan in self.plans), default=local_day(now))
        self.reports = store.read(OBSERVED_CARS, self.first_day, site=site, with_superseded=True)
        self._desks: dict[str, Desk] = {}
        self._markets: dict[str, Market] = {}

    def bid(self, commit: Commit | None) -> list[datetime]:
        open_hours = []
        for plan in (plan for plan in self.plans if plan["is_active"]):
            desk, day = self._desk(plan), plan["operating_day"]
            rules = Rules.of(desk.terms)
            for hour_utc in rules.open_hours(self.now):
                if (hour := (hour_utc - local_time(day)) // HOUR) not in desk.terms.hours:
                    continue
                open_hours.append(hour_utc)
                frames = self._bid(plan, hour, min(self.now, rules.decision_time(hour_utc))).frames()
                if commit:
                    commit(Decision(desk, day, hour_utc, hour_utc - rules.gate), frames)
                else:
                    self.store.write(frames)
        return open_hours

    def settle(self) -> None:
        rows = Rows()
        for plan in self.plans:
            desk, day = self._desk(plan), plan["operating_day"]
            if self.now < local_time(day) - Rules.of(desk.terms).gate:
                continue
            known = self._market(desk).as_of(self.now, day)
            # Most days have not changed, and telling so needs none of their samples.
            hourly = Actuals.of(replace(known, samples=lambda _: None), desk.terms)
            is_closing = plan["status"] == "provisional" and has_closed(day, self.now, desk.terms)
            if is_closing or plan["inputs_id"] != inputs_id(hourly, self._reports(day), self.now):
                self._site_day(plan, rows).settle(Actuals.of(known, desk.terms), self.now)
        self.store.write(rows.frames())

    def _bid(self, plan: _Plan, hour: int, moment: datetime) -> Rows:
        rows = Rows()
        site_day = self._site_day(plan, rows)
        if hour in site_day.bids:
            return rows
        desk, day = site_day.desk, site_day.day
        known = self._market(desk).as_of(moment, day)
        try:
            view = make_view(known, _to_fits(self.store.read(FITS, day, day + DAY, **self.mine)), desk.terms)
        except InputError as error:
            lot, signals = site_day.lot_at(moment, is_deciding=True), Actuals.of(known, desk.terms).signals
            site_day.record(charge_only(lot, site_day.bids, signals, hour, str(error)), moment)
        else:
            site_day.bid(hour, view)
        return rows

    def _site_day(self, plan: _Plan, rows: Rows) -> SiteDay:
        """Return the day with its stored bids. Hours whose gate has closed without one go into `rows`."""
        desk, day = self._desk(plan), plan["operating_day"]
        site_day = SiteDay(desk, day, plan["incentive_usd"], plan["is_active"], self._reports(day), rows)
        if not plan["is_active"]:
            return site_day
        site_day.bids.update(self._stored_bids(day))
        for hour in desk.terms.hours:
            if hour not in site_day.bids and local_time(day, hour) - Rules.of(desk.terms).gate < self.now:
                site_day.record(Bid(hour, "not_bid", reason="no run before the gate"), self.now)
        return site_day

    def _stored_bids(self, day: date) -> dict[int, Bid]:
        sent = self.store.read(MESSAGES, day, day + DAY, site=self.site, kind="bid")
        is_lost = sent["written_at"].isna() & sent["posted_at"].isna() & (sent["send_by"] <= self.now)
        lost_hours = set(sent["hour_utc"][is_lost])
        points = dict(iter(self.store.read(SET_POINTS, day, day + DAY, **self.mine).groupby("hour_utc")))
        bids = {}
        for row in self.store.read(BIDS, day, day + DAY, **self.mine).itertuples():
            hour, set_points = (row.hour_utc - local_time(day)) // HOUR, None
            if (own := points.get(row.hour_utc)) is not None:
                set_points = SetPoints(
                    *(own[name].to_numpy() for name in ("vehicle_id", "base_kw", "regulation_kw"))
                )
            bid = Bid(hour, row.status, row.charge_mw - row.discharge_mw, row.regulation_mw, set_points)
            # A bid that never left reached neither PJM nor the chargers.
            bids[hour] = Bid(hour, "not_bid") if row.hour_utc in lost_hours else bid
        return bids

    def _reports(self, day: date) -> pd.DataFrame:
        return self.reports[self.reports["operating_day"] == day] if len(self.reports) else self.reports

    def _desk(self, plan: _Plan) -> Desk:
        if (config_id := plan["config_id"]) not in self._desks:
            self._desks[config_id] = Desk.stored(self.store, LIVE, self.site, config_id)
        return self._desks[config_id]

    def _market(self, desk: Desk) -> Market:
        if (name := forecast_id(desk.terms)) not in self._markets:
            self._markets[name] = Market(
                self.store, desk.terms, self.first_day, self.plans[-1]["operating_day"]
            )
        return self._markets[name]


def _known_for_plan(store: Store, terms: Terms, day: date, now: datetime) -> Known:
    """A late run decides as a punctual one would have, unless it has since fetched what that lacked."""

    def completeness(known: Known) -> tuple[bool, bool]:
        has_day_ahead = not np.isnan(known.values["da_lmp"][-DAY_HOURS:][terms.hours]).all()
        return price_age_hours(known) <= terms.stale_after_hours, has_day_ahead

    market = Market(store, terms, day, day)
    punctual = market.as_of(min(now, plan_time(day)), day)
    return punctual if terms.rules == "paper" else max(punctual, market.as_of(now, day), key=completeness)


def _reusable_fits(store: Store, desk: Desk, day: date) -> tuple[Fits, date] | None:
    rows = store.read(FITS, None, day, run=LIVE, site=desk.site, forecast_id=forecast_id(desk.terms))
    if rows.empty:
        return None
    rows = rows[rows["operating_day"] == rows["operating_day"].max()]
    fitted_for = rows["fitted_for"].iloc[0]
    return None if is_fit_due(desk.terms, fitted_for, day) else (_to_fits(rows), fitted_for)


def _to_fits(rows: pd.DataFrame) -> Fits:
    def as_fit(fields: dict[str, Any]) -> Fit:
        hashable: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in fields.items()}
        return Fit(**hashable)

    return {row.series: as_fit(json.loads(row.model)) for row in rows.itertuples()}
