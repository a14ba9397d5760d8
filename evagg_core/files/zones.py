"""Find the UTC offset of times whose zone is given in their heading, or in another column."""

import re
from datetime import datetime, tzinfo

import numpy as np
import pandas as pd

from evagg_core.clock import zone_named
from evagg_core.files.moments import offset_of
from evagg_core.files.sheet import Sheet

NO_OFFSET = pd.Timedelta(0)
UTC_COLUMN = r"^(utc|gmt)|(utc|gmt)(_|$)"
ZONE_COLUMN = r"(time_?zone|tz|utc_offset)"

_UTC_NAME = r"(?i)(etc/)?(utc|gmt|z|zulu|coordinated universal time)|(utc|gmt)?[+-]00?(:?00)?"


def offsets(sheet: Sheet, column: str, written: pd.DataFrame, site: tzinfo | None) -> pd.Series:
    """Return the offset of each time that was `written`; NaT to take it as on the site's clock."""
    wall, offset = written["wall"], written["offset"].copy()
    if re.search(UTC_COLUMN, column):
        shift = re.search(r"(UTC|GMT)[+-][\d:]+", sheet.label(column).upper().replace(" ", ""))
        return offset.fillna((shift and offset_of(shift[0])) or NO_OFFSET)
    for name in filter(zone_named, re.findall(r"[A-Z]\w+/[\w/+-]+", sheet.label(column))):
        offset[offset.isna()] = _offset_in(name, wall[offset.isna()], site)
    if zone_column := _zone_column(sheet, column):
        for name, walls in wall[offset.isna()].groupby(sheet.spellings(zone_column)):
            if site and _is_unknown(name, site):
                problem = "which is no zone that is known. Write it like America/Chicago or -05:00."
                raise sheet.cell_error(zone_column, walls.index[0], problem)
            offset.loc[walls.index] = _offset_in(name, walls, site)
    return offset


def _zone_column(sheet: Sheet, column: str) -> str | None:
    """Return the column that gives these times' zone on each row: their own, or else the whole row's."""
    side = re.escape(column.split("_")[0])
    patterns = (f"({side}|{re.escape(column)})_?{ZONE_COLUMN}", ZONE_COLUMN)
    return next((name for pattern in patterns for name in sheet.columns if re.fullmatch(pattern, name)), None)


def _offset_in(name: str, walls: pd.Series, site: tzinfo | None) -> pd.Series | np.timedelta64 | None:
    """Return the offset that a zone column's cell gives; None to take the times as written."""
    if re.fullmatch(_UTC_NAME, name.rstrip(".")):
        return NO_OFFSET
    if site is None or _is_local(name, site):
        return None
    offset, zone = offset_of(name.upper()), _zone(name)
    # Three digits may count minutes.
    if offset is not None and not re.fullmatch(r"[+-]\d{3}", name):
        return offset
    if zone in (None, site):
        return None
    return walls - walls.dt.tz_localize(zone, ~walls.duplicated().to_numpy(), "NaT").dt.tz_convert(None)


def _is_local(name: str, site: tzinfo) -> bool:
    """Exports write EST all year round, so the site's own abbreviations say no more than "local"."""
    own = [datetime(2020, month, 1, tzinfo=site).tzname() for month in (1, 7)]
    return name.upper() in ("", *own) or name.upper().startswith("LOCAL")


def _zone(name: str) -> tzinfo | None:
    """Return the zone of a name like America/Chicago, or like Windows's Central Standard Time."""
    spelt_out = re.match(r"(?i)(eastern|central|mountain|pacific)(( standard| daylight)? time|$)", name)
    return zone_named(f"US/{spelt_out[1].title()}" if spelt_out else name)


def _is_unknown(name: str, site: tzinfo) -> bool:
    is_offset = offset_of(name.upper()) is not None or re.fullmatch(_UTC_NAME, name.rstrip("."))
    return not (is_offset or _is_local(name, site) or _zone(name))
