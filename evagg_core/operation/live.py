"""The two live steps for one site. Each works out from the store what is left, so it can be repeated."""

import json
from collections.abc import Hashable
from dataclasses import dataclass
from datetime import date, datetime
from typing import Any

import pandas as pd

from evagg_core.clock import DAY, HOUR, is_working_day, local_day, local_time, plan_time
from evagg_core.errors import InputError
from evagg_core.fleet.dispatch import SetPoints
from evagg_core.forecast.outlook import Fits, fit_all, is_fit_due
from evagg_core.forecast.sarima import Fit
from evagg_core.operation.checks import check_live, check_node
from evagg_core.operation.desk import LIVE, Desk
from evagg_core.operation.hourly import charge_only
from evagg_core.operation.ledger import Ledger
from evagg_core.operation.lots import Bid
from evagg_core.operation.planning import plan_day
from evagg_core.operation.settling import has_closed
from evagg_core.operation.site_day import SiteDay, inputs_id
from evagg_core.operation.views import Actuals, forecast_id, make_view
from evagg_core.pjm.rules import Rules
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.as_of import Market
from evagg_core.store.rows import Rows
from evagg_core.store.tables.decisions import BIDS, FITS, PLANS, SET_POINTS
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from evagg_core.store.tables.setup import OBSERVED_CARS

CORRECTION_DAYS = 90  # how long a closed day is watched for corrections


def plan_tomorrow(store: Store, site: Site, now: datetime) -> pd.DataFrame:
    """Plan the day after `now`, unless that is done. Return its row of `plans`; none for a day off."""
    check_live(site)
    desk, day = Desk.of(LIVE, site), local_day(now) + DAY
    check_node(store, desk.terms.node, day)
    mine: dict[str, Any] = {"run": LIVE, "site": site.name}
    if is_working_day(day):
        with store.lock(f"site {site.name}"):
            if store.read(PLANS, day, day + DAY, **mine).empty:
                # A late run decides on what was known at 16:00, as a punctual one would have.
                known = Market(store, desk.terms, day, day).as_of(min(now, plan_time(day)), day)
                fits, fitted_for = _reusable_fits(store, desk, day) or (fit_all(known, desk.terms), day)
                view, rows = make_view(known, fits, desk.terms), Rows()
                Ledger(rows, desk, day).planned(plan_day(desk, view), view, fits, fitted_for)
                store.write(desk.setup_rows() | rows.frames())
    return store.read(PLANS, day, day + DAY, **mine)


@dataclass(frozen=True)
class HourReport:
    bids: pd.DataFrame  # the rows of `bids` for the open hour, whether made now or before
    missed_hours: list[datetime]  # recorded as not bid by this run
    settlements: pd.DataFrame  # added or revised at this moment


def run_hour(store: Store, site: str, now: datetime, *, may_bid: bool = True) -> HourReport:
    """Bid the open hour, record missed ones, and settle all that has ended or changed.

    A day runs on the settings and fleet of its plan. The bid is stored before any settling, which it
    does not depend on, so that a long catch-up cannot make it miss the gate.
    """
    with store.lock(f"site {site}"):
        books = _Books(store, site, now)
        open_hours = books.bid() if may_bid else []
        missed_hours = books.settle()
    mine: dict[str, Any] = {"run": LIVE, "site": site}
    bids = store.read(BIDS, local_day(now), **mine)
    settled = store.read(SETTLEMENTS, books.first_day, settled_at=now, **mine)
    return HourReport(bids[bids["hour_utc"].isin(open_hours)], missed_hours, settled)


class _Books:
    """A site's planned days that may still need work."""

    def __init__(self, store: Store, site: str, now: datetime) -> None:
        self.store, self.site, self.now = store, site, now
        self.mine: dict[str, Any] = {"run": LIVE, "site": site}
        columns = ["operating_day", "is_active", "incentive_usd", "config_id"]
        plans = store.read(PLANS, None, local_day(now) + 2 * DAY, columns=columns, **self.mine)
        days = store.read(DAYS, columns=["operating_day", "status", "inputs_id"], **self.mine)
        plans = plans.merge(days, on="operating_day", how="left")
        is_recent = plans["operating_day"] >= local_day(now) - CORRECTION_DAYS * DAY
        self.plans = plans[is_recent | ~plans["status"].isin(["final", "estimated"])].to_dict("records")
        self.first_day = min((plan["operating_day"] for plan in self.plans), default=local_day(now))
        self.reports = store.read(OBSERVED_CARS, self.first_day, site=site, with_superseded=True)
        self._desks: dict[str, Desk] = {}
        self._markets: dict[str, Market] = {}

    def bid(self) -> list[datetime]:
        open_hours = []
        for plan in self.plans[-2:]:
            desk, day = self._desk(plan), plan["operating_day"]
            rules = Rules.of(desk.terms)
            for hour_utc in rules.open_hours(self.now):
                hour = (hour_utc - local_time(day)) // HOUR
                if plan["is_active"] and hour in desk.terms.hours:
                    open_hours.append(hour_utc)
                    self._bid(plan, hour, min(self.now, rules.decision_time(hour_utc)))
        return open_hours

    def settle(self) -> list[datetime]:
        rows, missed_hours = Rows(), []
        latest = self.store.read(SETTLEMENTS, self.first_day, columns=["settled_at"], **self.mine)[
            "settled_at"
        ]
        if (latest > self.now).any():
            return []  # replaying an earlier moment must not undo what was learned since
        for plan in self.plans:
            desk, day = self._desk(plan), plan["operating_day"]
            actuals = Actuals.of(self._market(desk).as_of(self.now, day), desk.terms)
            is_unchanged = plan["inputs_id"] == inputs_id(actuals, self._reports(day), self.now)
            if is_unchanged and not (
                plan["status"] == "provisional" and has_closed(day, self.now, desk.terms)
            ):
                continue
            site_day = self._site_day(plan, rows)
            for hour in desk.terms.hours if plan["is_active"] else ():
                hour_utc = local_time(day, hour)
                if hour not in site_day.bids and hour_utc - Rules.of(desk.terms).gate < self.now:
                    site_day.record(Bid(hour, "not_bid", reason="no run before the gate"), self.now)
                    missed_hours.append(hour_utc)
            site_day.settle(actuals, self.now)
        self.store.write(rows.frames())
        return missed_hours

    def _bid(self, plan: dict[Hashable, Any], hour: int, moment: datetime) -> None:
        rows = Rows()
        site_day = self._site_day(plan, rows)
        if hour in site_day.bids:
            return
        desk, day = site_day.desk, site_day.day
        known = self._market(desk).as_of(moment, day)
        try:
            view = make_view(known, _to_fits(self.store.read(FITS, day, day + DAY, **self.mine)), desk.terms)
        except InputError as error:
            lot, signals = site_day.lot_at(moment, is_deciding=True), Actuals.of(known, desk.terms).signals
            site_day.record(charge_only(lot, site_day.bids, signals, hour, str(error)), moment)
        else:
            site_day.bid(hour, view)
        self.store.write(rows.frames())

    def _site_day(self, plan: dict[Hashable, Any], rows: Rows) -> SiteDay:
        day = plan["operating_day"]
        site_day = SiteDay(
            self._desk(plan), day, plan["incentive_usd"], plan["is_active"], self._reports(day), rows
        )
        points = dict(iter(self.store.read(SET_POINTS, day, day + DAY, **self.mine).groupby("hour_utc")))
        for row in self.store.read(BIDS, day, day + DAY, **self.mine).itertuples():
            hour, set_points = (row.hour_utc - local_time(day)) // HOUR, None
            if (own := points.get(row.hour_utc)) is not None:
                set_points = SetPoints(
                    *(own[name].to_numpy() for name in ("vehicle_id", "base_kw", "regulation_kw"))
                )
            site_day.bids[hour] = Bid(
                hour, row.status, row.charge_mw - row.discharge_mw, row.regulation_mw, set_points
            )
        return site_day

    def _reports(self, day: date) -> pd.DataFrame:
        return self.reports[self.reports["operating_day"] == day] if len(self.reports) else self.reports

    def _desk(self, plan: dict[Hashable, Any]) -> Desk:
        if (config_id := plan["config_id"]) not in self._desks:
            self._desks[config_id] = Desk.stored(self.store, LIVE, self.site, config_id)
        return self._desks[config_id]

    def _market(self, desk: Desk) -> Market:
        if (name := forecast_id(desk.terms)) not in self._markets:
            self._markets[name] = Market(
                self.store, desk.terms, self.first_day, self.plans[-1]["operating_day"]
            )
        return self._markets[name]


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
