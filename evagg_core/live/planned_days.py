"""Bid and settle one site's planned days. Each step works out from the store what is left to do."""

from collections.abc import Hashable
from dataclasses import replace
from datetime import date, datetime
from itertools import groupby
from typing import Any

import pandas as pd

from evagg_core.clock import DAY, HOUR, local_day, local_time, plan_time
from evagg_core.day.bid import charge_only
from evagg_core.day.config import SiteConfig
from evagg_core.day.forecasting import make_fits, make_forecast
from evagg_core.day.settle import CORRECTION_DAYS, has_closed
from evagg_core.day.site_day import SiteDay, inputs_id
from evagg_core.errors import InputError, StoreError
from evagg_core.fleet.dispatch import SetPoints
from evagg_core.fleet.lot import Bid
from evagg_core.live.outbox import Decision, Outbox
from evagg_core.live.planning import EXPENDABLE, stored_fits
from evagg_core.market.actuals import Actuals
from evagg_core.settings import Site
from evagg_core.store import Store
from evagg_core.store.as_of import Market
from evagg_core.store.rows import Rows
from evagg_core.store.tables.decisions import BIDS, FITS, PLANS, SET_POINTS
from evagg_core.store.tables.operations import MESSAGES
from evagg_core.store.tables.results import DAYS, SETTLEMENTS
from evagg_core.store.tables.setup import LIVE, OBSERVED_CARS

_PLAN_COLUMNS = ["operating_day", "is_active", "incentive_usd", "config_id"]
_LOSSES = ["unsettled_hours", "is_signal_assumed", "is_mileage_assumed"]  # better inputs only lower these
_DAY_COLUMNS = ["operating_day", "status", "inputs_id", "settled_at", "cars_basis", *_LOSSES]
_Plan = dict[Hashable, Any]


def bid_open_hour(store: Store, site: Site, now: datetime, outbox: Outbox) -> pd.DataFrame:
    """Bid the hour whose gate closes next, unless that is done. Return its rows of `bids`."""
    store, today = store.skipping_damage(EXPENDABLE), local_day(now)
    with store.lock(f"site {site.name}"):
        plans = store.read(PLANS, today, today + 2 * DAY, columns=_PLAN_COLUMNS, run=LIVE, site=site.name)
        days = _PlannedDays(store, site, now)
        active = plans[plans["is_active"]].to_dict("records")
        open_hours = [hour for plan in active for hour in days.bid(plan, outbox)]
    bids = store.read(BIDS, today, run=LIVE, site=site.name)
    return bids[bids["hour_utc"].isin(open_hours)]


def settle_ended_hours(store: Store, site: Site, now: datetime) -> pd.DataFrame:
    """Record missed gates, and settle all that has ended or changed. Return the new `settlements`.

    Months are settled apart, so that a damaged file holds up only the days that rest on it.
    """
    mine: dict[str, Any] = {"run": LIVE, "site": site.name}
    readable, errors = store.skipping_damage([PLANS, DAYS, SETTLEMENTS]), []
    with store.lock(f"site {site.name}"):
        plans = readable.read(PLANS, None, local_day(now) + 2 * DAY, columns=_PLAN_COLUMNS, **mine)
        days = readable.read(DAYS, columns=_DAY_COLUMNS, **mine)
        plans = plans.merge(days, on="operating_day", how="left")
        is_recent = plans["operating_day"] >= local_day(now) - CORRECTION_DAYS * DAY
        watched = plans[is_recent | ~plans["status"].isin(["final", "estimated"])].to_dict("records")
        first_day = watched[0]["operating_day"] if watched else local_day(now)
        hours = readable.read(SETTLEMENTS, first_day, columns=["settled_at"], **mine)
        # Replaying an earlier moment must not undo what was learned since.
        if not (hours["settled_at"] > now).any() and not (days["settled_at"] > now).any():
            planned = _PlannedDays(store, site, now)
            for _, month in groupby(watched, lambda plan: plan["operating_day"].replace(day=1)):
                try:
                    planned.settle(list(month))
                except StoreError as error:
                    errors.append(error)
    if errors:
        raise errors[-1]
    return readable.read(SETTLEMENTS, first_day, settled_at=now, **mine)


class _PlannedDays:
    """A site's days as they stand at `now`. Each runs on the settings and fleet of its plan."""

    def __init__(self, store: Store, site: Site, now: datetime) -> None:
        self.store, self.site, self.now = store, site, now
        self.mine: dict[str, Any] = {"run": LIVE, "site": site.name}
        self._configs: dict[str, SiteConfig] = {}

    def bid(self, plan: _Plan, outbox: Outbox) -> list[datetime]:
        config, day = self._config(plan), plan["operating_day"]
        open_hours = []
        for hour_utc in config.rules.open_hours(self.now):
            if (hour := (hour_utc - local_time(day)) // HOUR) in config.settings.hours:
                rows = Rows()
                site_day = self._site_day(plan, self._reports(day, day), rows)
                # A message with no bid was sent before the bids were lost. Another would contradict it.
                if hour not in site_day.bids and hour_utc not in set(self._messages(day)["hour_utc"]):
                    self._bid(site_day, hour, min(self.now, config.rules.decision_time(hour_utc)))
                if hour in site_day.bids:
                    decision = Decision(config, day, hour_utc, hour_utc - config.rules.gate)
                    outbox.commit(self.store, decision, rows.frames())
                open_hours.append(hour_utc)
        return open_hours

    def settle(self, plans: list[_Plan]) -> None:
        first, last, rows = plans[0]["operating_day"], plans[-1]["operating_day"], Rows()
        reports, markets = self._reports(first, last), {}
        for plan in plans:
            config, day = self._config(plan), plan["operating_day"]
            if self.now < local_time(day) - config.rules.gate:
                continue
            if (key := (config.settings.node, config.rules)) not in markets:
                markets[key] = Market(self.store, config.settings, first, last, with_history=False)
            history, own = markets[key].as_of(self.now, day), reports[reports["operating_day"] == day]
            # Most days have not changed, and telling so needs none of their samples.
            hourly = Actuals.of(replace(history, samples=lambda _: None), config.settings)
            is_closing = plan["status"] == "provisional" and has_closed(day, self.now, config.settings)
            if is_closing or plan["inputs_id"] != inputs_id(hourly, own, self.now):
                site_day = self._site_day(plan, own, day_rows := Rows())
                totals = site_day.settle(Actuals.of(history, config.settings), self.now)
                if not _has_lost_inputs(plan, site_day, totals):
                    rows.extend(day_rows)
        self.store.write(rows.frames())

    def _bid(self, site_day: SiteDay, hour: int, moment: datetime) -> None:
        config, day = site_day.config, site_day.day
        market = Market(self.store, config.settings, day, day)
        history = market.as_of(moment, day)
        try:
            fits = stored_fits(self.store.read(FITS, day, day + DAY, **self.mine))
            fits = fits or make_fits(market.as_of(plan_time(day), day), config.policy)
            forecast = make_forecast(history, fits, config.policy)
        except InputError as error:
            lot, signals = (
                site_day.lot_at(moment, is_deciding=True),
                Actuals.of(history, config.settings).signals,
            )
            site_day.record(charge_only(lot, site_day.bids, signals, hour, str(error)), moment)
        else:
            site_day.bid(hour, forecast)

    def _site_day(self, plan: _Plan, reports: pd.DataFrame, rows: Rows) -> SiteDay:
        """Return the day with its stored bids. Hours whose gate has closed without one go into `rows`."""
        config, day = self._config(plan), plan["operating_day"]
        site_day = SiteDay(config, day, plan["incentive_usd"], plan["is_active"], reports, rows)
        if not plan["is_active"]:
            return site_day
        sent = self._messages(day)
        site_day.bids.update(self._stored_bids(day, sent))
        for hour in config.settings.hours:
            if (
                hour not in site_day.bids
                and (hour_utc := local_time(day, hour)) - config.rules.gate < self.now
            ):
                reason = (
                    "its record is lost" if hour_utc in set(sent["hour_utc"]) else "no run before the gate"
                )
                site_day.record(Bid(hour, "not_bid", reason=reason), self.now)
        return site_day

    def _stored_bids(self, day: date, sent: pd.DataFrame) -> dict[int, Bid]:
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

    def _messages(self, day: date) -> pd.DataFrame:
        return self.store.read(MESSAGES, day, day + DAY, site=self.site.name, kind="bid")

    def _reports(self, first: date, last: date) -> pd.DataFrame:
        return self.store.read(OBSERVED_CARS, first, last + DAY, site=self.site.name, with_superseded=True)

    def _config(self, plan: _Plan) -> SiteConfig:
        if (config_id := plan["config_id"]) not in self._configs:
            try:
                self._configs[config_id] = SiteConfig.stored(self.store, LIVE, self.site.name, config_id)
            except StoreError:
                # Today's settings and fleet will do if they have not changed.
                if (current := SiteConfig.of(LIVE, self.site)).config_id != config_id:
                    raise
                self._configs[config_id] = current
        return self._configs[config_id]


def _has_lost_inputs(stored: _Plan, site_day: SiteDay, totals: dict[str, Any] | None) -> bool:
    """Say whether a settled day now rests on less than it did, as after a repair. It then stands as it is."""
    if totals is None or pd.isna(stored["status"]):
        return False
    needs_points = site_day.config.rules.has_single_cars
    return (
        any(totals[name] > stored[name] for name in _LOSSES)
        or (stored["cars_basis"] == "observed" != totals["cars_basis"])
        # A settled day had a row for each hour, and only one recorded just now has a reason.
        or any(bid.reason for bid in site_day.bids.values())
        or any(needs_points and bid.regulation_mw and not bid.set_points for bid in site_day.bids.values())
    )
