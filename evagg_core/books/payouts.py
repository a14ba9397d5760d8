"""Close a month: fix what each driver is owed. Sums are in whole cents."""

import re
from collections.abc import Iterator, Sequence
from datetime import date, datetime
from typing import Any

import pandas as pd

from evagg_core.clock import DAY, eastern_text, local_time
from evagg_core.errors import InputError, StoreError
from evagg_core.store import Store
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.payouts import CLOSED_MONTHS, PAYOUTS
from evagg_core.store.tables.results import DAYS, DEPARTURES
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
    store: Store, run: str, chosen: Sequence[str], month: str, now: datetime
) -> tuple[pd.DataFrame, list[str]]:
    """Close each site's month, unless that is done. Return its `payouts`, and what may still change them."""
    if not re.fullmatch(r"(199|20\d)\d-(0[1-9]|1[0-2])", month, re.ASCII):
        raise InputError(f"{month!r} is not a month. Write it like 2026-03.")
    end = (date.fromisoformat(f"{month}-01") + 31 * DAY).replace(day=1)
    if now < local_time(end):
        raise InputError(f"{month} is not over. Close it after {eastern_text(local_time(end))}.")
    notes: list[str] = []
    sites = sites_of_run(store, run, chosen, end)
    for site in sites:
        with store.lock(f"site {site}"):  # so that no day is settled between the reads
            notes += (f"{site}: {note}" for note in _close(store, {"run": run, "site": site}, month, now))
    return pd.concat([store.read(PAYOUTS, run=run, site=site, month=month) for site in sites]), notes


def _close(store: Store, mine: dict[str, Any], month: str, now: datetime) -> Iterator[str]:
    closed, paid = store.read(CLOSED_MONTHS, **mine).set_index("month"), store.read(PAYOUTS, **mine)
    days = _in_months(store.read(DAYS, **mine))
    left = _in_months(store.read(DEPARTURES, is_what_if=False, **mine))
    driver_ids = left["driver_id"].mask(left["driver_id"].fillna("") == "", left["vehicle_id"])
    earned = left.assign(driver_id=driver_ids, cents=_cents(left["reward_usd"]))
    # Rows that a repair has moved aside would be paid twice, or taken back.
    if not _agree(paid.groupby("month").size(), closed["drivers"]):
        raise StoreError(
            f"The payouts of {mine['site']} do not match closed_months. Restore both from a backup."
        )
    booked = days.assign(cents=_cents(days["rewards_usd"]))
    if not _agree(*(rows["cents"].groupby(rows["month"]).sum() for rows in (earned, booked))):
        raise StoreError(
            f"The departures of {mine['site']} do not match its days. Restore both from a backup."
        )

    paid_cents = _cents(paid["reward_usd"] + paid["adjustment_usd"]).groupby(paid["driver_id"]).sum()
    due_cents = _by_driver(earned, closed.index).sub(paid_cents, fill_value=0)
    if month in closed.index:
        yield f"{month} was closed at {eastern_text(closed['closed_at'][month])}, and its rows stand."
        if due_cents.any():
            yield f"Corrections wait for the next close, for {(due_cents != 0).sum()} driver(s)."
    else:
        is_latest = month > max(closed.index, default="")
        cents = {"reward_usd": _by_driver(earned, [month]), "adjustment_usd": due_cents * is_latest}
        owed = pd.DataFrame(cents).fillna(0).rename_axis("driver_id") / 100 + 0.0
        owed, stamp = owed[owed.any(axis=1)].reset_index(), mine | {"month": month, "closed_at": now}
        store.write(
            {PAYOUTS: owed.assign(**stamp), CLOSED_MONTHS: pd.DataFrame([stamp | {"drivers": len(owed)}])}
        )
    if skipped := sorted({m for m in earned["month"][earned["cents"] > 0] if m < month} - {*closed.index}):
        yield f"These earlier months have rewards, and are not closed: {', '.join(skipped)}."
    plans = _in_months(store.read(PLANS, is_active=True, **mine))
    yield from _still_open(plans[plans["month"] == month], days.drop(columns="month"))


def _still_open(plans: pd.DataFrame, days: pd.DataFrame) -> Iterator[str]:
    """Say which of these active days' rewards may change, or may not be owed."""
    rows = plans[["operating_day", "expected_rewards_usd"]].merge(days, on="operating_day", how="left")
    for is_open, column, words in (
        (rows["status"].isna(), "expected_rewards_usd", "not settled yet, and so left out"),
        (rows["cars"] == 0, "expected_rewards_usd", "promised, but no stay was reported, so nobody is paid"),
        (rows["status"] == "provisional", "rewards_usd", "still provisional"),
        (
            rows["cars_basis"].isin(["modelled", "drawn"]),
            "rewards_usd",
            "for modelled cars, not reported ones",
        ),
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
