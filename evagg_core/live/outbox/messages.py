"""What a notice and a bid say. Both are drawn from rows that never change, so a resend is identical."""

import json
from collections.abc import Mapping
from datetime import UTC, date, datetime
from typing import Any

import numpy as np
import pandas as pd

from evagg_core.clock import DAY, HOUR, local_time
from evagg_core.errors import StoreError
from evagg_core.market.products import as_columns, from_columns
from evagg_core.stays.reported import LONGEST_STAY
from evagg_core.store import Store
from evagg_core.store.layout import safe_name
from evagg_core.store.tables.decisions import BIDS, PLANS, SET_POINTS
from evagg_core.store.tables.setup import CONFIGS, LIVE, OBSERVED_CARS

_OFFERS = ("regulation_mw", "regulation_up_mw", "regulation_down_mw")
_REPORTING_LAPSE = 7 * DAY  # a site that has reported no car for this long is back in shadow mode


def id_stem(site: str, day: date, hour_utc: datetime | None) -> str:
    """Return how the ids of a day's notice, or of an hour's bids, begin. A digest of the contents follows."""
    what = f"{hour_utc.astimezone(UTC):%Y-%m-%dT%H}Z-bid" if hour_utc else f"{day}-notice"
    return f"{what}-{safe_name(site)}"


def compose(store: Store, message: Mapping[Any, Any]) -> dict[str, Any]:
    """Return the body for a row of `messages`."""
    site, day = message["site"], message["operating_day"]
    mine: dict[str, Any] = {"run": LIVE, "site": site}
    plan = _only(store.read(PLANS, day, day + DAY, **mine), message)
    head = {
        "id": message["message_id"],
        "kind": "notice" if message["kind"] == "notice" else "bid",
        "site": site,
        "operating_day": day.isoformat(),
        "send_by": utc_text(message["send_by"]),
    }
    if message["kind"] == "notice":
        if pd.notna(plan["reward_usd_per_hour"]):  # a plan from before format 4 has none
            head["reward_usd_per_hour"] = plan["reward_usd_per_hour"] if plan["is_active"] else 0.0
        return head | {
            **_peak_hours(plan),
            "is_shadow": is_shadow(store, site, day, plan["made_at"]),
            "is_active": bool(plan["is_active"]),
            "incentive_usd": round(plan["incentive_usd"] * plan["is_active"], 2),
            "rewards_usd": round(plan["expected_rewards_usd"] * plan["is_active"], 2),
        }
    hour_utc = message["hour_utc"]
    bid = _only(store.read(BIDS, day, day + DAY, hour_utc=hour_utc, **mine), message)
    points = store.read(SET_POINTS, day, day + DAY, hour_utc=hour_utc, **mine)
    left = bid if message["kind"] == "bid" else message
    body = {
        "is_shadow": not _has_cars(store, site, day, day, bid["made_at"]),
        "node": plan["node"],
        "hour_utc": utc_text(hour_utc),
        "revision": int(message["revision"]),
        "starts_at": utc_text(hour_utc),
        "expires_at": utc_text(hour_utc + HOUR),
        "status": bid["status"],
        **{name: round(bid[name], 6) + 0.0 for name in ("charge_mw", "discharge_mw")},
        **{name: round(left[name], 6) + 0.0 for name in _OFFERS},
        "site_limit_kw": None if pd.isna(bid["site_limit_kw"]) else round(bid["site_limit_kw"], 3),
        **_peak_hours(bid),
    }
    fallback_kw = json.loads(bid["fallback_limits_kw"]) if pd.notna(bid["fallback_limits_kw"]) else None
    if fallback_kw:
        body["fallback_limits_kw"] = [kw and round(kw, 3) for kw in fallback_kw]
    if pd.notna(bid["pool_regulation_mw"]):
        pool = json.loads(store.read(CONFIGS, config_id=bid["config_id"])["settings"].item())["pool"]
        body |= {"pool": pool, **{f"pool_{name}": left[f"pool_{name}"] for name in _OFFERS}}
    if message["kind"] != "bid":
        body |= {name: utc_text(message[name]) for name in ("starts_at", "expires_at")}
    if message["kind"] == "withdrawal":
        body |= {"status": "charge_only", "charge_mw": 0.0, "discharge_mw": 0.0}
        body |= {"site_limit_kw": body["fallback_limits_kw"][0]} if fallback_kw else {}
        points = points[:0]
    elif message["kind"] == "award":
        shares_kw = _awarded_kw(
            from_columns("{}_kw", points), 1000 * from_columns("regulation_{}_mw", message)
        )
        points = points.assign(regulation_kw=shares_kw.min(axis=0), **as_columns("{}_kw", shares_kw))
    points = points[["vehicle_id", "base_kw", "regulation_kw", "up_kw", "down_kw"]]
    return head | body | {"set_points": points.round(3).to_dict("records")}


def _awarded_kw(shares_kw: np.ndarray, awards_kw: np.ndarray) -> np.ndarray:
    """Scale the cars' shares to the awards, so that their smaller shares add up to the smaller award."""

    def scaled_kw(own_kw: np.ndarray, total_kw: float) -> np.ndarray:
        return own_kw * min(1.0, total_kw / max(own_kw.sum(), 1e-9))

    both_kw = scaled_kw(shares_kw.min(axis=0), awards_kw.min())
    return both_kw + np.array(list(map(scaled_kw, shares_kw - both_kw, awards_kw - awards_kw.min())))


def is_shadow(store: Store, site: str, day: date, moment: datetime) -> bool:
    """Say whether, at `moment`, the site had reported no car in the week up to `day`."""
    return not _has_cars(store, site, day - _REPORTING_LAPSE, day, moment)


def utc_text(moment: datetime) -> str:
    return f"{moment.astimezone(UTC):%Y-%m-%dT%H:%M:%S}Z"


def plain_rows(rows: pd.DataFrame) -> list[dict[str, Any]]:
    """Return rows as JSON can hold them."""

    def plain(value: Any) -> Any:
        if pd.isna(value):
            return None
        if isinstance(value, date):
            return utc_text(value) if isinstance(value, datetime) else value.isoformat()
        return value

    return [{str(name): plain(value) for name, value in row.items()} for row in rows.to_dict("records")]


def _peak_hours(decision: pd.Series) -> dict[str, list[str]]:
    hours = decision["peak_hours"]
    return {} if pd.isna(hours) else {"peak_hours_utc": json.loads(hours)}


def _only(rows: pd.DataFrame, message: Mapping[Any, Any]) -> pd.Series:
    if rows.empty:
        raise StoreError(f"The store has lost what {message['message_id']} was to say. Restore a backup.")
    return rows.iloc[0]


def _has_cars(store: Store, site: str, first: date, last: date, moment: datetime) -> bool:
    columns = ["operating_day", "departure_utc", "known_at"]
    rows = store.read(
        OBSERVED_CARS, first - LONGEST_STAY, last + DAY, columns=columns, site=site, with_superseded=True
    )
    is_there = (rows["operating_day"] >= first) | (rows["departure_utc"] > local_time(first))
    return bool((is_there & (rows["known_at"] <= moment)).any())
