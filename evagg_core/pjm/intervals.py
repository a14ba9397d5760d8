"""Read a feed's rows, from a file or a reply, as one value per series, node and interval."""

import logging
from contextlib import suppress
from datetime import UTC, timedelta

import numpy as np
import pandas as pd

from evagg_core.clock import EASTERN, HOUR
from evagg_core.errors import InputError
from evagg_core.files import AmbiguousDatesError, Sheet, column_name
from evagg_core.pjm import feeds
from evagg_core.pjm.feeds import EPT_COLUMN, UTC_COLUMN, Feed
from evagg_core.pjm.regulation import RegulationTable
from evagg_core.settings.ingest import RegulationNames

MIN_REGA_MILEAGE = 0.1
NO_ID = -1
_LATENESS = timedelta(minutes=1)  # some feeds stamp a row seconds late, and spreadsheets drift
_FORECAST_REACH = timedelta(days=8)
_FLAGS = dict.fromkeys(("true", "t", "yes", "1"), True) | dict.fromkeys(("false", "f", "no", "0"), False)
_log = logging.getLogger(__name__)


def read_intervals(sheet: Sheet, feed: Feed, names: RegulationNames) -> pd.DataFrame:
    """Return `series`, `start`, `value`, `version`, `is_floored`, the node's columns and the file's `row`."""
    regulation = RegulationTable(sheet, feed, names) if feed.has_regulation else None
    if regulation:
        sheet = regulation.sheet
    else:
        columns = feed.columns_in(sheet)
        sheet = _wanted_rows(sheet.renamed(feed.renames), feed)
    rows = pd.DataFrame({"row": sheet.row_numbers, "is_floored": False, **_nodes(sheet, feed)})
    is_forecast = feed in (feeds.PAST_FORECASTS, feeds.LIVE_FORECAST)
    rows["version"] = _issues_s(sheet, feed) if is_forecast else _whole_numbers(sheet, "version_nbr", 1)
    rows["is_current"] = _flags(sheet, "row_is_current")
    if regulation:
        rows = rows.join(regulation.labels())
    rows["start"] = _starts(sheet, rows)
    if is_forecast:
        ahead = rows["start"] - pd.to_datetime(rows["version"], unit="s", utc=True)
        problem = "it was issued over 8 days from its hour. Import the file as it was downloaded."
        sheet.reject(ahead.abs() > _FORECAST_REACH, problem)

    if regulation:
        values = regulation.values(rows)
    elif feed is feeds.MILEAGE:
        values = _mileage_ratios(sheet, rows)
    else:
        values = pd.concat(
            rows.assign(series=series, value=sheet.numbers(columns[series], allow_blank=True))
            for series in feed.series
        )
    values = values[~values["row"].isin(sheet.reasons)]
    if len(blank := values["row"][values["value"].isna()].unique()):
        _log.warning("%s: left out %d rows with no value, from row %d.", sheet.name, len(blank), blank[0])
    return _without_outranked(values.dropna(subset="value").reset_index(drop=True))


def _wanted_rows(sheet: Sheet, feed: Feed) -> Sheet:
    """Leave out unapproved mileage, and the load of single areas."""
    if feed is feeds.MILEAGE:
        return sheet.where(_flags(sheet, "is_approved"))
    if area := feeds.WHOLE_SYSTEM.get(feed):
        places = sheet.spellings(*feed.columns["area"])
        spellings = [place for place in places.unique() if column_name(place) == area.lower()]
        return sheet.where(places.isin(spellings).to_numpy())
    return sheet


def _nodes(sheet: Sheet, feed: Feed) -> dict[str, object]:
    if not feed.has_nodes or not len(sheet):
        return {"pnode_id": NO_ID, "pnode_name": "", "pnode_type": ""}
    column = feed.column(sheet, ("pnode_name", "name", "pnode_id"))
    names = pd.Series("", range(len(sheet))) if column == "pnode_id" else sheet.spellings(column)
    ids = _whole_numbers(sheet, "pnode_id", NO_ID)
    sheet.reject((names == "") & (ids == NO_ID), f"{column} is blank. Fill it in or remove the row.")
    sheet.reject(
        ~names.str.fullmatch("[ -~]*"),
        lambda at: f"{column} is {names[at][:60]!r}, but PJM's names are plain ASCII. Correct it.",
    )
    types = sheet.spellings("type").str.upper() if "type" in sheet.columns else ""
    return {"pnode_id": ids, "pnode_name": names.str.upper(), "pnode_type": types}


def _issues_s(sheet: Sheet, feed: Feed) -> np.ndarray:
    """Return when each forecast was issued, in Unix seconds."""
    column = feed.column(sheet, feeds.ISSUE_COLUMNS)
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
    codes, texts = sheet.spellings(column).factorize()
    flags = texts.str.lower().str.replace(r"[.,]0$", "", regex=True).map(_FLAGS | {"": True})
    sheet.reject(
        flags.isna()[codes], lambda at: f"{column} is {texts[codes[at]][:60]!r}. Write True or False."
    )
    return flags.to_numpy(dtype=bool)[codes]


def _mileage_ratios(sheet: Sheet, rows: pd.DataFrame) -> pd.DataFrame:
    rega, regd = (sheet.numbers(column, allow_blank=True) for column in ("rega_hourly", "regd_hourly"))
    sheet.reject(rega < 0, lambda at: f"rega_hourly is {rega[at]:g}. It must be 0 or more.")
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
    if values["is_current"].all():
        return values.drop(columns="is_current")
    key = [values[name] for name in ("series", "pnode_id", "pnode_name", "start")]
    current = values["version"].where(values["is_current"]).groupby(key).transform("max")
    return values[values["is_current"] | ~(values["version"] >= current)].drop(columns="is_current")


def _starts(sheet: Sheet, rows: pd.DataFrame) -> pd.Series:
    if UTC_COLUMN in sheet.columns:
        starts = _checked_utc(sheet) if EPT_COLUMN in sheet.columns else sheet.times(UTC_COLUMN, UTC)
    elif EPT_COLUMN in sheet.columns:
        groups = rows.groupby(list(rows.columns.drop(["row", "is_current"]))).ngroup().to_numpy()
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
