"""A strict stand-in for PJM Data Miner 2, on loopback. It shares no code with the client that it tests.

    with DataMinerStandIn(SettableClock(moment)) as pjm:
        pjm.load_market(hours, {"PJM-RTO": 1}, rt_lmp=..., da_lmp=..., rmccp=..., ...)
        refresh(store, load_settings(overrides={"pjm_base_url": pjm.url}), ["PJM-RTO"], pjm.clock)

Rows appear when PJM would post them, and leave when PJM would drop them. The key is `KEY`.
"""

import gzip
import json
import re
import threading
from collections import deque
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import product
from urllib.parse import parse_qsl, urlsplit

import numpy as np
import pandas as pd
from pandas.tseries.holiday import USFederalHolidayCalendar

KEY = "made-up-key-0f3a9c51d7e2"
START = "datetime_beginning_utc"
EASTERN = "America/New_York"
REDESIGN = pd.Timestamp("2025-10-01", tz=EASTERN)

_VERSIONS = {"row_is_current", "version_nbr"}
_LMP_FILTERS = {"pnode_id", "type", "zone", "voltage", "equipment", *_VERSIONS}
_FILTERS = {
    "rt_hrl_lmps": _LMP_FILTERS,
    "da_hrl_lmps": _LMP_FILTERS,
    "rt_fivemin_hrl_lmps": {"pnode_id", *_VERSIONS},
    "rt_unverified_hrl_lmps": {"type"},
    "rt_unverified_fivemin_lmps": {"pnode_id"},
    "ancillary_services": _VERSIONS,
    "reg_zone_prelim_bill": set(),
    "reserve_market_results": set(),
    "reg_market_results": set(),
    "reg_prices": set(),
    "hrl_load_metered": {"nerc_region", "mkt_region", "zone", "load_area", "is_verified"},
    "load_frcstd_hist": {"forecast_area"},
    "load_frcstd_7_day": {"forecast_area"},
}
_BY_SUBSTRING = {"type", "nerc_region", "mkt_region", "zone", "load_area", "forecast_area"}
# What a forecast feed calls its hour and its time of issue, before `_utc` or `_ept`.
_FORECAST_TIMES = {
    "load_frcstd_hist": ("forecast_hour_beginning", "evaluated_at"),
    "load_frcstd_7_day": ("forecast_datetime_beginning", "evaluated_at_datetime"),
}
_ARCHIVE_DAYS = {"rt_hrl_lmps": 731, "da_hrl_lmps": 731, "rt_fivemin_hrl_lmps": 186}
_KEPT_DAYS = {"rt_unverified_hrl_lmps": 30, "rt_unverified_fivemin_lmps": 15, "reg_prices": 30}
_MINUTES_TO_POST = {"rt_unverified_hrl_lmps": 75, "rt_unverified_fivemin_lmps": 10, "reg_prices": 10}
_HOLIDAYS = USFederalHolidayCalendar().holidays("2010", "2040").to_numpy().astype("datetime64[D]")


class SettableClock:
    """A clock that moves only when it is set or slept on."""

    def __init__(self, moment):
        self.set(moment)

    def set(self, moment):
        self._moment = pd.Timestamp(moment).to_pydatetime().astimezone(UTC)

    def now(self):
        return self._moment

    def sleep(self, seconds):
        self._moment += timedelta(seconds=seconds)


@dataclass
class Request:
    at: datetime
    feed: str
    query: dict
    status: int = 0


class _RefusalError(Exception):
    def __init__(self, field, message, *detail):
        self.body = {
            "errors": [{"field": field, "message": message} | ({"detail": detail} if detail else {})]
        }


def posting_times(feed, starts):
    if feed in _MINUTES_TO_POST:
        return starts + timedelta(minutes=_MINUTES_TO_POST[feed])
    days = starts.dt.tz_convert(EASTERN).dt.tz_localize(None).to_numpy().astype("datetime64[D]")
    if feed == "da_hrl_lmps":
        local = days - 1 + np.timedelta64(13 * 60, "m")
    elif feed == "hrl_load_metered":
        local = days + 3 + np.timedelta64(10, "h")
    elif feed == "load_frcstd_hist":  # whose `starts` are times of issue
        local = days + 1 + np.timedelta64(6, "h")
    elif feed == "reg_market_results":
        local = (days.astype("datetime64[M]") + 1) + np.timedelta64((4 * 24 + 10) * 60, "m")
    else:
        local = np.busday_offset(days + 1, 0, "forward", holidays=_HOLIDAYS) + np.timedelta64(690, "m")
    return pd.Series(local.astype("datetime64[us]"), starts.index).dt.tz_localize(EASTERN).dt.tz_convert(UTC)


class DataMinerStandIn:
    """Set the attributes to make it misbehave.

    `faults` are spent one a request: None (behave), "hang", "drip", "drop", "short" (a row is missing),
    "stale" (the count is old), or (status, body, headers).
    """

    def __init__(self, clock=None):
        self.clock = clock
        self.requests = []
        self.faults = deque()
        self.is_down = False
        self.per_minute = None
        self.cutoff_shift = timedelta(0)
        self.refused_at_cutoff = timedelta(0)  # for this long after it, even one hour is refused
        self.is_caching = False  # answer a repeated query from its old result
        self.ignored_filters, self.refused_filters = set(), set()  # by the regulation feeds
        self.on_rows = lambda feed, items: None  # may edit a page's rows in place
        self.on_request = lambda request: None
        self._rows = {}
        self._cache = {}
        self._closing = threading.Event()

    def __enter__(self):
        self._server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
        self._server.stand_in = self
        self.url = f"http://127.0.0.1:{self._server.server_port}/api/v1"
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self._closing.set()
        self._server.shutdown()
        self._server.server_close()

    def now(self):
        return self.clock.now() if self.clock else datetime.now(UTC)

    def load(self, feed, rows, posted_at=None):
        """Add rows in PJM's columns, with `datetime_beginning_utc` as times in UTC."""
        rows = rows.drop(columns=["datetime_beginning_ept", "row_is_current"], errors="ignore")
        rows = rows.reset_index(drop=True)
        if "version_nbr" in _FILTERS[feed] and "version_nbr" not in rows:
            rows["version_nbr"] = 1
        rows["_posted"] = posting_times(feed, rows[START]) if posted_at is None else posted_at.astimezone(UTC)
        self._rows[feed] = pd.concat([self._rows.get(feed), rows], ignore_index=True)

    def load_export(self, feed, path):
        rows = pd.read_csv(path)
        rows[START] = pd.to_datetime(rows[START], format="%m/%d/%Y %I:%M:%S %p", utc=True)
        self.load(feed, rows)

    def load_market(self, hours, nodes, *, rt_lmp, da_lmp, rmccp, rmpcp, mileage_ratio, unverified_error=0.0):
        """Fill every feed from hourly values. `nodes` maps a zone's name to its id; all share the LMPs."""
        hours = pd.DatetimeIndex(hours).tz_convert(UTC)

        def table(**columns):
            return pd.DataFrame(
                {START: hours, **{name: np.asarray(value) for name, value in columns.items()}}
            )

        def by_five(rows):
            return pd.concat(rows.assign(**{START: hours + timedelta(minutes=m)}) for m in range(0, 60, 5))

        for name, pnode_id in nodes.items():
            node = {"pnode_id": pnode_id, "pnode_name": name, "type": "ZONE"}
            self.load("rt_hrl_lmps", table(total_lmp_rt=rt_lmp).assign(**node))
            self.load("da_hrl_lmps", table(total_lmp_da=da_lmp).assign(**node))
            early = table(total_lmp_rt=np.add(rt_lmp, unverified_error)).assign(**node)
            self.load("rt_unverified_hrl_lmps", early.drop(columns="pnode_id"))
            self.load("rt_unverified_fivemin_lmps", by_five(early))
        self.load("reg_zone_prelim_bill", table(rmccp=rmccp, rmpcp=rmpcp))
        early = table(
            capability_clearing_price=np.add(rmccp, unverified_error), performance_clearing_price=rmpcp
        )
        self.load("reg_prices", by_five(early).assign(area="RTO"))
        mileage = table(rega_hourly=5.0, regd_hourly=np.multiply(mileage_ratio, 5.0)).assign(is_approved=1)
        mileage.loc[hours >= REDESIGN, ["rega_hourly", "regd_hourly"]] = np.nan
        self.load("reg_market_results", mileage)
        for label, unit, value in (
            ("RTO Regulation Capability", "Price", rmccp),
            ("RTO Regulation Mileage", "Price", rmpcp),
            ("RTO Mileage Ratio", "Ratio", mileage_ratio),
            ("RTO Synchronized Reserve", "Price", 0.5),
        ):
            rows = table(value=value).assign(ancillary_service=label, unit=unit)
            self.load("ancillary_services", rows[hours >= REDESIGN])

    def load_system(self, hours, mw):
        """Add the whole system's metered load, and a zone's."""
        for area, share in (("RTO", 1), ("PEPCO", 0.04)):
            places = dict.fromkeys(["nerc_region", "mkt_region", "zone", "load_area"], area)
            rows = {START: hours, **places, "mw": share * np.asarray(mw), "is_verified": area != "RTO"}
            self.load("hrl_load_metered", pd.DataFrame(rows))

    def issue_forecast(self, issued_at, hours, mw):
        """Add one issue of the whole system's forecast, and a region's, to both feeds."""
        kept_at = posting_times("load_frcstd_hist", pd.Series([issued_at]))[0]
        for feed, whole, posted_at in (
            ("load_frcstd_hist", "RTO", kept_at),
            ("load_frcstd_7_day", "RTO_COMBINED", issued_at),
        ):
            for area, share in ((whole, 1), ("MIDATL", 0.4)):
                rows = {START: hours, "forecast_area": area, "forecast_load_mw": share * np.asarray(mw)}
                self.load(feed, pd.DataFrame(rows).assign(_issued=issued_at), posted_at)

    def correct(self, feed, hour, at, where=None, **values):
        """From `at`, give an hour's rows new values: as a new version, if the feed has versions."""
        rows = self._rows[feed]
        is_chosen = rows[START] == hour
        for column, value in (where or {}).items():
            is_chosen &= rows[column] == value
        rows = _latest(rows[is_chosen]).assign(**values)
        self.load(
            feed, rows.assign(version_nbr=rows["version_nbr"] + 1) if "version_nbr" in rows else rows, at
        )
        if "version_nbr" not in rows:
            self._rows[feed].loc[is_chosen.index[is_chosen], "_withdrawn"] = at.timestamp()

    def remove(self, feed, start, end):
        """Leave a gap from `start` up to `end`."""
        rows = self._rows[feed]
        self._rows[feed] = rows[(rows[START] < start) | (rows[START] >= end)]

    def answer(self, request, headers):
        """Return the status and body that PJM would."""
        if self.is_down:
            return 503, {"code": "ServiceUnavailable", "message": "Down for maintenance."}
        if headers.get("Ocp-Apim-Subscription-Key") != KEY:
            return 401, b""
        recent = [earlier for earlier in self.requests if request.at - earlier.at < timedelta(minutes=1)]
        if self.per_minute and len(recent) > self.per_minute:
            return 429, b"Too many requests"
        if request.feed not in _FILTERS:
            return 404, {"message": "Resource not found"}
        if not re.search(r"json|\*/\*", headers.get("Accept", "*/*")):
            return 406, b""
        try:
            if int(headers.get("Content-Length", 0)):
                raise _RefusalError("Body", "A GET request may not have a body.")
            mark = (request.feed, *sorted(request.query.items()))
            page = self._cache.get(mark) or self._page(request.feed, dict(request.query))
        except _RefusalError as refusal:
            return 400, refusal.body
        if self.is_caching:
            self._cache[mark] = page
        return 200, page

    def _page(self, feed, query):
        if query and not {"rowCount", "startRow"} <= set(query):
            raise _RefusalError("RowCount", "rowCount and startRow are required.")
        count, first = int(query.pop("rowCount", 50_000)), int(query.pop("startRow", 1))
        if not 1 <= count <= 50_000 or first < 1:
            raise _RefusalError("RowCount", "rowCount must be from 1 to 50000, and startRow at least 1.")
        if "lmp" not in feed:
            if refused := self.refused_filters & set(query):
                raise _RefusalError("Filters", "The API request contains invalid attribute(s).", *refused)
            query = {name: value for name, value in query.items() if name not in self.ignored_filters}
        hour, issue = _FORECAST_TIMES.get(feed, ("datetime_beginning", None))
        if issue and (unknown := {START, "datetime_beginning_ept"} & set(query)):
            raise _RefusalError("Filters", "The API request contains invalid attribute(s).", *unknown)
        query = {name.replace(hour, "datetime_beginning"): value for name, value in query.items()}
        span = self._span(feed, query)
        fields, _, _ = (query.pop(name, None) for name in ("fields", "sort", "order"))
        if unknown := set(query) - _FILTERS[feed]:
            raise _RefusalError("Filters", "The API request contains invalid attribute(s).", *sorted(unknown))
        rows = self._visible(feed, span)
        for name, value in query.items() if len(rows) else ():
            texts = rows[name].astype(str).str.upper()
            is_match = texts.str.contains(value.upper(), regex=False) if name in _BY_SUBSTRING else None
            rows = rows[texts.isin(value.upper().split(";")) if is_match is None else is_match]
        if fields and len(rows) and (unknown := set(fields.split(",")) - set(rows.columns)):
            raise _RefusalError("Fields", "The API request contains invalid field(s).", *sorted(unknown))
        # PJM's order is not promised, and its regulation feeds come newest first.
        page = rows.sort_values(START, kind="stable", ascending=feed in _ARCHIVE_DAYS)[first - 1 :][:count]
        body = {
            "links": [],
            "searchSpecification": {"rowCount": count, "startRow": first},
            "totalRows": len(rows),
        }
        if len(page):
            times = {hour: page[START]} | ({issue: page["_issued"]} if issue else {})
            page = page.drop(columns=[START, "_issued"] if issue else [])
            for (name, moments), (end, zone) in product(times.items(), (("ept", EASTERN), ("utc", UTC))):
                walls = moments.dt.tz_convert(zone).dt.tz_localize(None).to_numpy("datetime64[s]")
                page = page.assign(**{f"{name}_{end}": walls.astype(str)})
            page = page[fields.split(",")] if fields else page
            body["items"] = json.loads(page.to_json(orient="records", double_precision=12))
            self.on_rows(feed, body["items"])
        return body

    def _span(self, feed, query):
        """Take the date filter out of `query`, applying the archive's rules to the rest."""
        name = next((name for name in (START, "datetime_beginning_ept") if name in query), None)
        if name is None:
            if feed in _ARCHIVE_DAYS or feed == "rt_unverified_fivemin_lmps":
                raise _RefusalError("Filters", "A datetime is missing from the request.", "datetime_filter")
            return None
        ends = re.fullmatch(r"([\d/-]{10} \d\d:\d\d) ?to ?([\d/-]{10} \d\d:\d\d)", query.pop(name))
        if not ends:
            raise _RefusalError("Filters", "The date range is not valid.", name)
        start, end = (
            pd.Timestamp(text).tz_localize(UTC if name == START else EASTERN, is_first).tz_convert(UTC)
            for text, is_first in zip(ends.groups(), (True, False), strict=True)  # both of autumn's 01:00s
        )
        if not timedelta(0) <= end - start <= timedelta(days=365):
            raise _RefusalError("Filters", "The date range cannot exceed 366 days.")
        if feed not in _ARCHIVE_DAYS:
            return start, end
        cutoff = pd.Timestamp(self.now()).floor("D") - timedelta(days=_ARCHIVE_DAYS[feed]) + self.cutoff_shift
        if start < cutoff + self.refused_at_cutoff and cutoff <= end:
            raise _RefusalError("Filters", "The date range spans over archived and standard data.")
        if end < cutoff:
            if start.year != end.year:
                raise _RefusalError("Filters", "Archived dates must be within same calendar year.")
            if "sort" in query:
                raise _RefusalError("Sort", "Custom Sort is not allowed on archived data.", query["sort"])
            if "order" in query:
                raise _RefusalError("Order", "Custom Order is not allowed on archived data.")
            if barred := set(query) - {"type", *_VERSIONS}:
                raise _RefusalError("Filters", "There are invalid attribute(s) for archived data.", *barred)
        return start, end

    def _visible(self, feed, span):
        if feed not in self._rows:
            return pd.DataFrame({START: []})
        rows, now = self._rows[feed], self.now()
        is_shown = rows["_posted"] <= now
        if feed == "load_frcstd_7_day":  # each issue replaces the last
            is_shown &= rows["_issued"] == rows["_issued"][is_shown].max()
        if span:
            is_shown &= rows[START].between(*span)
        if "_withdrawn" in rows:
            is_shown &= ~(rows["_withdrawn"] <= now.timestamp())
        if feed in _KEPT_DAYS:
            is_shown &= rows[START] >= now - timedelta(days=_KEPT_DAYS[feed])
        rows = rows[is_shown].drop(columns=["_posted", "_withdrawn"], errors="ignore")
        return (
            rows.assign(row_is_current=rows.index.isin(_latest(rows).index))
            if "version_nbr" in rows
            else rows
        )


def _latest(rows):
    if "version_nbr" not in rows:
        return rows.tail(1)
    key = [name for name in (START, "pnode_id", "ancillary_service") if name in rows]
    return rows[rows["version_nbr"] == rows.groupby(key)["version_nbr"].transform("max")]


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"

    def log_message(self, *_):
        pass

    def do_GET(self):
        pjm, address = self.server.stand_in, urlsplit(self.path)
        request = Request(pjm.now(), address.path.removeprefix("/api/v1/"), dict(parse_qsl(address.query)))
        pjm.requests.append(request)
        pjm.on_request(request)
        fault = pjm.faults.popleft() if pjm.faults else None
        self.close_connection = True
        if fault == "hang":
            pjm._closing.wait()
        if fault in ("hang", "drop"):
            return
        request.status, body, headers = (
            fault if isinstance(fault, tuple) else (*pjm.answer(request, self.headers), {})
        )
        if fault == "short":
            body = body | {"items": body["items"][:-1]}
        elif fault == "stale":
            body = body | {"totalRows": body["totalRows"] - 1}
        body = body if isinstance(body, bytes) else json.dumps(body).encode()
        if len(pjm.requests) % 2 and fault is None:
            body, headers = gzip.compress(body, 1), {"Content-Encoding": "gzip"}
        try:
            self.send_response(request.status)
            for name, value in {"Content-Length": len(body), **headers}.items():
                self.send_header(name, str(value))
            self.end_headers()
            while fault == "drip" and body and not pjm._closing.wait(0.05):
                self.wfile.write(body[:1])
                body = body[1:]
            self.wfile.write(body)
        except OSError:
            pass  # the client gave up, or was killed
