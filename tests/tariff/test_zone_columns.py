"""A load file's column of zones is followed, or the file is refused."""

from pathlib import Path

import pytest

from tests.retail import DEAR_AFTERNOON, rate_file


def billed(evagg, zone):
    Path("load.csv").write_text(
        f"time,time_zone,kwh\n2018-06-04 09:00,{zone},10\n2018-06-04 10:00,{zone},10\n"
    )
    return evagg("bill", rate_file(0.0, (0.1, 0.3), DEAR_AFTERNOON), "load.csv", "--format", "csv")


@pytest.mark.parametrize(
    ("zone", "bill_usd"), [("Pacific Standard Time", "6.00"), ("Eastern Time", "2.00"), ("Local", "2.00")]
)
def test_a_zone_that_is_spelt_out_is_followed(evagg, zone, bill_usd):
    assert billed(evagg, zone).stdout.split(",")[-1].strip() == bill_usd


def test_a_zone_that_is_not_known_is_refused(evagg):
    result = billed(evagg, "Romance Standard Time")
    assert result.returncode == 2
    assert "Romance Standard Time" in result.stderr
