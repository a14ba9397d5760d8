"""Close a month: fix what each driver is owed. Sums are in whole cents."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Any

import pandas as pd

from evagg_core.clock import DAY, eastern_text, local_time
from evagg_core.errors import InputError, StoreError
from evagg_core.store import Store
from evagg_core.store.schema import Table
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.payouts import CLOSED_MONTHS, PAYOUTS, payout_ids
from evagg_core.store.tables.results import DAYS, DEPARTURES
from evagg_core.store.tables.setup import LIVE
from evagg_core.text import dollars


def sites_of_run(store: Store, run: str, chosen: Sequence[str], before: date | None = None) -> list[str]:
    """Return the `chosen` sites, or else all that the run has planned for, if only in the past."""
    known = sorted(set(store.read(PLANS, None, before, columns=["site"], run=run)["site"]))
    when = f" before {before}" if before else ""
    if not known:
        raise InputError(f"{store.root} has no day of a run named {run!r}{when}. Check the dates and --run.")
    if unknown := [name for name in chosen if name not in known]:
        raise InputError(f"The site {unknown[0]!r} has no day{when}. Choose from: {', '.join(known)}.")
    return list(dict.fromkeys(chosen)) or known


def close_month(
    store: Store, run: str, chosen: Sequence[str], month: str, now: datetime, is_dry: bool = False
) -> tuple[pd.DataFrame, list[str]]:
    """Close each site's month, unless that is done. Return its `payouts`, and what may still change them."""
    if not re.fullmatch(r"(199|20\d)\d-(0[1-9]|1[0-2])", month, re.ASCII):
        raise InputError(f"{month!r} is not a month. Write it like 2026-03.")
    end = (date.fromisoformat(f"{month}-01") + 31 * DAY).replace(day=1)
    if now < local_time(end):
        raise InputError(f"{month} is not over. Close it after {eastern_text(local_time(end))}.")
    sites = sites_of_run(store, run, chosen, end)
    with ExitStack() as locks:
        for site in sorted(sites):
            locks.enter_context(store.lock(f"site {site}"))  # so that no day is settled between the reads
        closes = [_close(store, run, site, month, now) for site in sites]
        notes = [f"{site}: {note}" for site, close in zip(sites, closes, strict=True) for note in close.notes]
        payouts = [close.payouts for close in closes if close.payouts is not None]
        if not payouts:
            raise InputError(" ".join(notes))
        for close in () if is_dry else closes:
            store.write(close.unstored)
    return pd.concat(payouts), notes


@dataclass(frozen=True)
class _Close:
    """One site's month, worked out and not yet written."""

    payouts: pd.DataFrame | None  # None if the month cannot be closed
    notes: list[str]
    unstored: dict[Table, pd.DataFrame] = field(default_factory=dict)


def _close(store: Store, run: str, site: str, month: str, now: datetime) -> _Close:
    mine: dict[str, Any] = {"run": run, "site": site}
    closed, paid = store.read(CLOSED_MONTHS, **mine).set_index("month"), store.read(PAYOUTS, **mine)
    # Rows that a repair has moved aside would be paid twice, or taken back.
    if not _agree(paid.groupby("month").size(), closed["drivers"]):
        raise StoreError(f"The payouts of {site} do not match closed_months. Restore both from a backup.")
    days = _in_months(store.read(DAYS, **mine))
    has_paid_modelled = days["month"].isin(closed.index[closed["pays_modelled_cars"]])
    days["is_left_out"] = (days["cars_basis"] != "observed") & ~has_paid_modelled & (run == LIVE)
    earned = _earned(store, mine, days)
    modelled_months = {*days["month"][days["is_left_out"] & (days["rewards_usd"] > 0)]} - {*earned["month"]}

    paid_cents = _cents(paid["reward_usd"] + paid["adjustment_usd"]).groupby(paid["driver_id"]).sum()
    due_cents = _by_driver(earned, closed.index).sub(paid_cents, fill_value=0)
    plans = _in_months(store.read(PLANS, is_active=True, **mine))
    notes = list(_still_open(plans[plans["month"] == month], days.drop(columns="month")))
    if month in closed.index:
        if due_cents.any():
            notes.insert(0, f"Corrections wait for the next close, for {(due_cents != 0).sum()} driver(s).")
        stands = f"{month} was closed at {eastern_text(closed['closed_at'][month])}, and its rows stand."
        return _Close(paid[paid["month"] == month], [stands, *notes])
    if month in modelled_months:
        why = "its rewards are all for modelled cars. Report its stays, or close a later month."
        return _Close(None, [f"{month} is not closed, as {why}"])
    _check_order(site, month, set(closed.index), set(earned["month"]), modelled_months)

    is_latest = month > max(closed.index, default="")
    cents = {"reward_usd": _by_driver(earned, [month]), "adjustment_usd": due_cents * is_latest}
    owed = pd.DataFrame(cents).fillna(0).rename_axis("driver_id") / 100 + 0.0
    stamp = mine | {"month": month, "closed_at": now}
    owed = owed[owed.any(axis=1)].sort_index().reset_index().assign(**stamp).assign(payout_id=payout_ids)
    row = stamp | {"drivers": len(owed), "pays_modelled_cars": run != LIVE}
    return _Close(owed, notes, {PAYOUTS: owed, CLOSED_MONTHS: pd.DataFrame([row])})


def _earned(store: Store, mine: dict[str, Any], days: pd.DataFrame) -> pd.DataFrame:
    """Return the stays that are owed a reward, each with its `month`, `driver_id` and `cents`."""
    left = _in_months(store.read(DEPARTURES, is_what_if=False, **mine))
    driver_ids = left["driver_id"].mask(left["driver_id"].fillna("") == "", left["vehicle_id"])
    earned = left.assign(driver_id=driver_ids, cents=_cents(left["reward_usd"]))
    booked = days.assign(cents=_cents(days["rewards_usd"]))
    if not _agree(*(rows["cents"].groupby(rows["month"]).sum() for rows in (earned, booked))):
        raise StoreError(
            f"The departures of {mine['site']} do not match its days. Restore both from a backup."
        )
    is_left_out = earned["operating_day"].isin(days["operating_day"][days["is_left_out"]])
    return earned[~is_left_out & (earned["cents"] > 0)]


def _check_order(site: str, month: str, closed: set[str], rewarded: set[str], modelled: set[str]) -> None:
    """Refuse to skip a month. A restore may have lost its close, whose adjustments would be paid again."""
    since_latest = pd.period_range(max(closed, default=month), month, freq="M").astype(str)
    if skipped := sorted(each for each in {*since_latest, *rewarded} - closed - modelled if each < month):
        raise InputError(
            f"{site}: close {', '.join(skipped)} before {month}. "
            "If a restore lost that close, pay only the rows whose payout_id is new."
        )


def _still_open(plans: pd.DataFrame, days: pd.DataFrame) -> Iterator[str]:
    """Say which of these active days' rewards may change, or may not be owed."""
    rows = plans[["operating_day", "expected_rewards_usd"]].merge(days, on="operating_day", how="left")
    is_left_out = rows["is_left_out"].eq(True)
    is_modelled = rows["cars_basis"].isin(["modelled", "drawn"])
    for is_open, column, words in (
        (rows["status"].isna(), "expected_rewards_usd", "not settled yet, and so left out"),
        (rows["cars"] == 0, "expected_rewards_usd", "promised, but no stay was reported, so nobody is paid"),
        (rows["status"] == "provisional", "rewards_usd", "still provisional"),
        (is_left_out, "rewards_usd", "for modelled cars, and so left out"),
        (is_modelled & ~is_left_out, "rewards_usd", "for modelled cars, not reported ones"),
    ):
        if is_open.any():
            listed = ", ".join(map(str, rows["operating_day"][is_open]))
            yield f"{dollars(rows[column][is_open].sum())} is {words}: {listed}."


def _in_months(rows: pd.DataFrame) -> pd.DataFrame:
    return rows.assign(month=rows["operating_day"].astype(str).str[:7])


def _cents(usd: pd.Series) -> pd.Series:
    return (100 * usd).round().astype(int)


def _by_driver(earned: pd.DataFrame, months: Sequence[str]) -> pd.Series:
    return earned[earned["month"].isin(months)].groupby("driver_id")["cents"].sum()


def _agree(one: pd.Series, other: pd.Series) -> bool:
    return not one.sub(other, fill_value=0).any()
