"""Frames with the columns of gridstatus 0.37, and made-up values."""

from datetime import UTC
from pathlib import Path

import pandas as pd
import pytest

from evagg_core import InputError
from evagg_core.pjm.importing import import_files
from tests.pjm.made_up import EASTERN, held

NOON = pd.Timestamp("2024-05-13 12:00Z")
HOURS = pd.date_range(NOON, periods=2, freq="h")
FIVES = pd.date_range(NOON, periods=12, freq="5min")
RTO = {
    "Location Id": 1,
    "Location Name": "PJM-RTO",
    "Location Short Name": "PJM-RTO",
    "Location Type": "ZONE",
}
PARTS = {"Energy": 1.0, "Congestion": 0.4, "Loss": 0.1}


def frame(starts, columns):
    starts = pd.DatetimeIndex(starts).tz_convert(EASTERN)
    return pd.DataFrame({"Interval Start": starts, "Interval End": starts + pd.Timedelta("1h"), **columns})


def load(store, rows, form="csv", **options):
    getattr(rows, f"to_{form}")(Path("saved"))
    return import_files(store, [Path("saved")], **options)


@pytest.mark.parametrize("form", ["csv", "parquet"])
@pytest.mark.parametrize(
    ("sources", "starts", "columns", "expected"),
    [
        (
            ["rt_hrl_lmps"],
            HOURS,
            {"Time": HOURS, "Market": "REAL_TIME_HOURLY", **RTO, "LMP": [31.5, 28.5], **PARTS},
            {"rt_lmp": [31.5, 28.5]},
        ),
        (
            ["da_hrl_lmps", "rt_hrl_lmps"],
            [NOON] * 2,
            {"Market": ["REAL_TIME_HOURLY", "DAY_AHEAD_HOURLY"], **RTO, "LMP": [3, -4]},
            {"rt_lmp": [3], "da_lmp": [-4]},
        ),
        (
            ["rt_unverified_fivemin_lmps"],
            FIVES,
            {"Market": "REAL_TIME_5_MIN", **RTO, "LMP": range(12)},
            {"rt_lmp": [5.5]},
        ),
        (
            ["rt_unverified_hrl_lmps"],
            [NOON],
            {"Location": "PJM-RTO", "Location Type": "ZONE", "LMP": 7, **PARTS},
            {"rt_lmp": [7]},
        ),
        (
            ["rt_fivemin_hrl_lmps"],
            FIVES,
            {**RTO, "Voltage": None, "Equipment": None, "LMP": range(12)},
            {"rt_lmp": [5.5]},
        ),
        (
            ["rt_hrl_lmps", "da_hrl_lmps"],
            [NOON],
            {**RTO, "Voltage": None, "LMP RT": 3, "LMP DA": 4},
            {"rt_lmp": [3], "da_lmp": [4]},
        ),
        (
            ["reserve_market_results"],
            [NOON] * 3,
            {
                "Ancillary Service": ["MAD-Regulation", "PJM_RTO-Regulation", "PJM_RTO-Primary Reserve"],
                "Locale": ["Mid-Atlantic/Dominion Reserve Subzone", *["PJM RTO Reserve Zone"] * 2],
                "Service Type": ["Regulation", "Regulation", "Primary Reserve"],
                "Regulation Capability Clearing Price": [9, 20, None],
                "Regulation Performance Clearing Price": [9, 2, None],
            },
            {"rmccp": [20], "rmpcp": [2]},
        ),
        (
            ["reg_prices"],
            FIVES,
            {"Area": "RTO", "Capability Clearing Price": range(12), "Performance Clearing Price": 2},
            {"rmccp": [5.5], "rmpcp": [2]},
        ),
        (
            ["reg_market_results"],
            HOURS,
            {"RegA Hourly": 6, "RegD Hourly": 30, "Is Approved": [1, 0]},
            {"mileage_ratio": [5]},
        ),
    ],
)
def test_each_frame_is_read_as_its_feed(store, form, sources, starts, columns, expected):
    assert [table.source for table in load(store, frame(starts, columns), form)] == sources
    for series, values in expected.items():
        stored = held(store, series, "PJM-RTO" if series.endswith("lmp") else "")
        assert stored["value"].to_dict() == dict(zip(HOURS, values, strict=False))


@pytest.mark.parametrize(("written_in", "zone"), [(EASTERN, None), ("UTC", UTC)])
def test_times_stripped_of_their_offsets_pass_the_clock_change(store, caplog, written_in, zone):
    hours = pd.date_range("2024-11-03 04:00Z", periods=4, freq="h")
    rows = frame(hours, {"Market": "DAY_AHEAD_HOURLY", **RTO, "LMP": range(4)})
    rows["Interval Start"] = hours.tz_convert(written_in).tz_localize(None)
    load(store, rows, zone=zone)
    assert held(store, "da_lmp", "PJM-RTO")["value"].to_dict() == dict(zip(hours, range(4), strict=True))
    assert ("read as Eastern" in caplog.text) == (zone is None)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"Case Approval Time": NOON, **RTO, "LMP": 3, **PARTS}, "no column Market"),
        ({"Market": "REAL_TIME_15_MIN", **RTO, "LMP": 3}, "row 2: Market is 'REAL_TIME_15_MIN'"),
        ({"Market": "REAL_TIME_HOURLY", **RTO, "LMP": "high"}, "row 2: LMP is 'high'"),
    ],
)
def test_an_unclear_frame_is_refused(store, columns, message):
    with pytest.raises(InputError, match=message):
        load(store, frame([NOON], columns))
