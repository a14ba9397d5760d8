"""Read a reply of Data Miner's. Nobody can correct one, so an odd row costs that row alone."""

import logging
from collections.abc import Sequence

import pandas as pd

from evagg_core.errors import InputError
from evagg_core.files import sheet_of_records
from evagg_core.pjm.client import Row
from evagg_core.pjm.feeds import Feed
from evagg_core.pjm.hours import to_hours
from evagg_core.pjm.intervals import read_intervals
from evagg_core.settings.ingest import RegulationNames

_ROWS_NAMED = 3
_log = logging.getLogger(__name__)


def read_reply(rows: Sequence[Row], feed: Feed, names: RegulationNames) -> pd.DataFrame:
    """Return hourly observations. If every row is odd, the layout has changed, and that is an error."""
    sheet = sheet_of_records("PJM's reply", rows).lenient()
    intervals = read_intervals(sheet, feed, names, is_editable=False)
    if odd := list(sheet.reasons.values()):
        if intervals.empty:
            raise InputError(odd[0])
        _log.warning("%s: left out %d odd row(s). %s", feed.name, len(odd), " ".join(odd[:_ROWS_NAMED]))
    return to_hours(intervals, feed, sheet.name, is_editable=False)
