"""Read a feed's rows, from a file or a reply, as one value per series, node and interval."""

import logging
import re
from contextlib import suppress
from datetime import UTC, timedelta
from itertools import compress

import numpy as np
import pandas as pd

from evagg_core.clock import EASTERN, HOUR
from evagg_core.errors import InputError
from evagg_core.files import AmbiguousDatesError, Sheet, column_name
from evagg_core.files.grid import listed
from evagg_core.pjm import feeds
from evagg_core.pjm.feeds import EPT_COLUMN, UTC_COLUMN, Feed

MIN_REGA_MILEAGE = 0.1
NO_ID = -1
_LATENESS = timedelta(minutes=1)  # some feeds stamp a row seconds late, and spreadsheets drift
_FORECAST_REACH = timedelta(days=8)
_LABELS = {
    "rto_regulation_capability": "rmccp",
    "rto_regulation_performance": "rmpcp",
    "rto_regulation_mileage": "rmpcp",
    "rto_mileage_ratio": "mileage_ratio",
}
_BLANKS = ("", "null", "none", "na", "n/a", "#n/a", "nan")
_ONE_WAY = re.compile(r"(^|_)(reg|regulation|rmccp|rmpcp)?(up|dn|down)(_|$)")
_FLAGS = dict.fromkeys(("true", "t", "yes", "1"), True) | dict.fromkeys(("false", "f", "no", "0"), False)
_log = logging.getLogger(__name__)


def read_intervals(sheet: Sheet, feed: Feed) -> pd.DataFrame:
    """Return `series`, `start`, `value`, `version`, `is_floored`, the node's columns and the file's `row`."""
    if not feed.has_nodes and feed not in (feeds.SIGNAL_HOURLY, feeds.PLAIN_SPLIT):
        one_way = [name for name in sheet.columns if _ONE_WAY.search(name)]
        _refuse_unknown(sheet, "columns", [name for name in one_way if _is_filled(sheet, name).any()])
    columns = {quantity: _column(sheet, feed, names) for quantity, names in feed.columns.items()}
    sheet = _wanted_rows(
        sheet.renamed(feed.renames), feed, [name for key, name in columns.items() if key not in feeds.WORDS]
    )
    rows = pd.DataFrame({"row": sheet.row_numbers, "is_floored": False, **_nodes(sheet, feed)})
    is_forecast = feed in (feeds.PAST_FORECASTS, feeds.LIVE_FORECAST)
    rows["version"] = _issues_s(sheet, feed) if is_forecast else _whole_numbers(sheet, "version_nbr", 1)
    rows["is_current"] = _flags(sheet, "row_is_current")
    if "label" in columns:
        rows["series"] = [_LABELS[column_name(label)] for label in sheet.texts(columns["label"])]
    groups = rows.groupby(list(rows.columns.drop(["row", "is_current"]))).ngroup().to_numpy()
    rows["start"] = _starts(sheet, groups)
    if is_forecast:
        ahead = rows["start"] - pd.to_datetime(rows["version"], unit="s", utc=True)
        problem = "it was issued over 8 days from its hour. Import the file as it was downloaded."
        sheet.reject(ahead.abs() > _FORECAST_REACH, problem)

    if "label" in columns:
        values = rows.assign(value=sheet.numbers(columns["value"], allow_blank=True))
    elif feed is feeds.MILEAGE:
        values = _mileage_ratios(sheet, rows)
    else:
        limit = 1 if feed is feeds.SIGNAL_HOURLY else None
        values = pd.concat(
            rows.assign(series=series, value=_numbers(sheet, columns.get(series, series), limit))
            for series in feed.series
            if series in columns or series in sheet.columns
        )
    values = values[~values["row"].isin(sheet.reasons)]
    if len(blank := values["row"][values["value"].isna()].unique()):
        _log.warning("%s: left out %d rows with no value, from row %d.", sheet.name, len(blank), blank[0])
    return _without_outranked(values.dropna(subset="value").reset_index(drop=True))


def _column(sheet: Sheet, feed: Feed, names: tuple[str, ...]) -> str:
    for name in names:
        if name in sheet.columns:
            return name
    raise InputError(
        f"{sheet.name} looks like {feed.name}, but has no column {' or '.join(names)}. It has "
        f"{listed(sheet.columns, 30)}. Download it with every column; if PJM has changed it, upgrade evagg."
    )


def _refuse_unknown(sheet: Sheet, what: str, found: list[str]) -> None:
    if found:
        raise InputError(
            f"{sheet.name} has regulation {what} that evagg does not know: {listed(sorted(found))}. PJM may "
            "have begun separate up and down products, which must not be read as one. Upgrade evagg."
        )


def _is_filled(sheet: Sheet, column: str) -> np.ndarray:
    return ~pd.Series(sheet.texts(column), dtype="str").str.lower().isin(_BLANKS).to_numpy()


def _wanted_rows(sheet: Sheet, feed: Feed, value_columns: list[str]) -> Sheet:
    """Leave out reserves and other areas, but never a priced regulation product that we do not know."""
    if feed is feeds.MILEAGE:
        return sheet.where(_flags(sheet, "is_approved"))
    if feed.has_nodes or feed is feeds.SIGNAL_HOURLY:
        return sheet
    if area := feeds.WHOLE_SYSTEM.get(feed):
        places = pd.Series(sheet.texts(*feed.columns["area"]))
        spellings = [place for place in places.unique() if column_name(place) == area.lower()]
        return sheet.where(places.isin(spellings).to_numpy())
    is_priced = np.any([_is_filled(sheet, column) for column in value_columns], axis=0)
    if feed is feeds.REG_PRICES and "area" in sheet.columns:
        areas = [column_name(area) for area in sheet.texts("area")]
        _refuse_unknown(sheet, "areas", list(set(filter(_ONE_WAY.search, compress(areas, is_priced)))))
        is_whole_market = np.array(["rto" in area for area in areas], dtype=bool)
        return sheet.where(is_whole_market) if is_whole_market.any() else sheet
    if feed is feeds.RESERVES:
        column, known = "service", {"reg"}
    elif "label" in feed.columns:
        column, known = "ancillary_service", set(_LABELS)
    else:
        return sheet
    labels = pd.Series(sheet.texts(column))
    ours = [label for label in labels.unique() if column_name(label) in known]
    others = set(labels[is_priced]) - set(ours)
    _refuse_unknown(sheet, "products", [label for label in others if re.search("(?i)reg|mileage", label)])
    is_wanted = labels.isin(ours).to_numpy()
    if feed is feeds.RESERVES and "locale" in sheet.columns:
        is_wanted = is_wanted & [column_name(text) in ("pjm_rto", "rto") for text in sheet.texts("locale")]
    return sheet.where(is_wanted)


def _nodes(sheet: Sheet, feed: Feed) -> dict[str, object]:
    if not feed.has_nodes or not len(sheet):
        return {"pnode_id": NO_ID, "pnode_name": "", "pnode_type": ""}
    column = _column(sheet, feed, ("pnode_name", "name", "pnode_id"))
    names = pd.Series("" if column == "pnode_id" else sheet.texts(column), range(len(sheet)), dtype="str")
    ids = _whole_numbers(sheet, "pnode_id", NO_ID)
    sheet.reject((names == "") & (ids == NO_ID), f"{column} is blank. Fill it in or remove the row.")
    sheet.reject(
        ~names.str.fullmatch("[ -~]*"),
        lambda at: f"{column} is {names[at][:60]!r}, but PJM's names are plain ASCII. Correct it.",
    )
    types = pd.Series(sheet.texts("type"), dtype="str").str.upper() if "type" in sheet.columns else ""
    return {"pnode_id": ids, "pnode_name": names.str.upper(), "pnode_type": types}


def _issues_s(sheet: Sheet, feed: Feed) -> np.ndarray:
    """Return when each forecast was issued, in Unix seconds."""
    column = _column(sheet, feed, feeds.ISSUE_COLUMNS)
    issues = sheet.times(column, UTC if column.endswith("utc") else EASTERN)
    return issues.to_numpy("datetime64[s]").astype(int)


def _whole_numbers(sheet: Sheet, column: str, default: int) -> np.ndarray:
    if column not in sheet.columns:
        return np.full(len(sheet), default)
    values = np.nan_to_num(sheet.numbers(column, allow_blank=True), nan=default)
    is_bad = (values % 1 != 0) | (np.abs(values) > 2**53)
    sheet.reject(is_bad, f"{column} must be a whole number. Download the file again.")
    return np.where(is_bad, default, values).astype(int)


def _flags(sheet: Sheet, column: str) -> np.ndarray:
    if column not in sheet.columns:
        return np.ones(len(sheet), dtype=bool)
    texts = pd.Series(sheet.texts(column), dtype="str")
    flags = texts.str.lower().str.replace(r"[.,]0$", "", regex=True).map(_FLAGS | {"": True})
    sheet.reject(flags.isna(), lambda at: f"{column} is {texts[at][:60]!r}. Write True or False.")
    return flags.to_numpy(dtype=bool)


def _numbers(sheet: Sheet, column: str, limit: float | None) -> np.ndarray:
    values = sheet.numbers(column, allow_blank=True)
    if limit is not None:
        wanted = "0 or more" if np.isinf(limit) else f"from 0 to {limit}"
        is_bad = (values < 0) | (values > limit)
        sheet.reject(is_bad, lambda at: f"{column} is {values[at]:g}. It must be {wanted}.")
    return values


def _mileage_ratios(sheet: Sheet, rows: pd.DataFrame) -> pd.DataFrame:
    rega, regd = (_numbers(sheet, column, np.inf) for column in ("rega_hourly", "regd_hourly"))
    ratios = rows.assign(
        series="mileage_ratio",
        value=regd / np.maximum(rega, MIN_REGA_MILEAGE),
        is_floored=rega < MIN_REGA_MILEAGE,
    )
    if (is_late := rows["start"] >= feeds.REDESIGN).any():
        _log.warning(
            "%s: RegD ended on %s, so later rows give no mileage ratio. It is now in ancillary_services.",
            sheet.name,
            feeds.REDESIGN_DAY,
        )
    return ratios[~is_late]


def _without_outranked(values: pd.DataFrame) -> pd.DataFrame:
    """Drop superseded rows that their version number would not put behind the current one."""
    key = [values[name] for name in ("series", "pnode_id", "pnode_name", "start")]
    current = values["version"].where(values["is_current"]).groupby(key).transform("max")
    return values[values["is_current"] | ~(values["version"] >= current)].drop(columns="is_current")


def _starts(sheet: Sheet, groups: np.ndarray) -> pd.Series:
    if UTC_COLUMN in sheet.columns:
        starts = _checked_utc(sheet) if EPT_COLUMN in sheet.columns else sheet.times(UTC_COLUMN, UTC)
    elif EPT_COLUMN in sheet.columns:
        starts = sheet.times(EPT_COLUMN, EASTERN, groups=groups)
    else:
        raise InputError(f"{sheet.name} has no column {UTC_COLUMN} or {EPT_COLUMN}. Download it with one.")
    marks = starts.dt.round("5min")
    is_off = (starts - marks).abs() >= _LATENESS
    sheet.reject(
        is_off, lambda at: f"{starts[at]:%H:%M:%S} starts none of PJM's intervals. Correct the time."
    )
    return marks


def _checked_utc(sheet: Sheet) -> pd.Series:
    """Read UTC, using Eastern time to settle day and month, and to catch dates that a spreadsheet swapped."""

    def read(is_day_first: bool | None) -> pd.Series:
        starts = sheet.times(UTC_COLUMN, UTC, is_day_first=is_day_first)
        written = sheet.written_times(EPT_COLUMN, is_day_first=is_day_first)
        expected = starts.dt.tz_convert(EASTERN).dt.tz_localize(None)
        # An hour's slack, because only UTC is reliable around a clock change.
        sheet.reject(
            ((written["wall"] - expected).abs() > HOUR) & written["offset"].isna(),
            f"{UTC_COLUMN} and {EPT_COLUMN} are different moments. A spreadsheet may have swapped "
            "day and month. Import the file as it was downloaded.",
        )
        return starts

    try:
        return read(None)
    except AmbiguousDatesError:
        readings = []
        for is_day_first in (False, True):
            with suppress(InputError):
                readings.append(read(is_day_first))
        if len(readings) != 1:
            raise
        return readings[0]
