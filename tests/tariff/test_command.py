import io
import json
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.conftest import ROOT

# The price of March's last kWh on a Sunday night, from each rate's own fields.
MARCH_USD_KWH = {
    "aep-ohio-gs3": 0.0201362,
    "comed-bes-medium": 0.06117 + 0.02045,
    "delmarva-md-lgs": 0.0075797,
    "dominion-gs2": 0.024507 + 0.037756,
    "dominion-gs2t": 0.005022 + 0.037756,
    "peco-gs": 0.0083 + 0.00223,
    "pseg-glp": 0.008255 + 0.0012144,
}


@pytest.fixture
def example():
    """Save the page's two files, and return its command and what that prints."""
    blocks = dict(re.findall(r"```(\w+)\n(.*?)```", (ROOT / "docs" / "tariffs.md").read_text(), re.DOTALL))
    Path("rate.json").write_text(blocks["json"])
    Path("load.csv").write_text(blocks["csv"])
    command, printed = blocks["console"].split("\n", 1)
    return command.split()[2:], printed


def test_the_pages_example_runs_without_prefect_or_a_store(example):
    arguments, printed = example
    command = [sys.executable, "-X", "importtime", "-m", "evagg_cli", *arguments]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert done.stdout == printed
    assert "only part of 2018-06" in done.stderr
    assert "prefect." not in done.stderr
    assert sorted(path.name for path in Path().iterdir()) == ["load.csv", "rate.json"]


@pytest.mark.usefixtures("example")
def test_the_other_formats(evagg):
    assert json.loads(evagg("bill", "rate.json", "load.csv", "--format", "json").stdout) == [
        {"month": "2018-06", "energy_kwh": 60, "peak_kw": 100}
        | {"energy_usd": 10, "demand_usd": 1200, "fixed_usd": 50, "bill_usd": 1260}
    ]
    last = evagg("bill", "rate.json", "load.csv").stdout.splitlines()[-1]
    assert " ".join(last.split()) == "2018-06 60.00 100.00 10.00 1,200.00 50.00 1,260.00"


@pytest.mark.usefixtures("example")
@pytest.mark.parametrize("files", [("load.csv", "rate.json"), ("rate.json", "absent.csv"), (".", "load.csv")])
def test_wrong_files_exit_2(evagg, files):
    done = evagg("bill", *files)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)


def test_it_says_why_a_bill_may_differ_from_the_utilitys(evagg):
    rate = {"flatdemandstructure": [[{"rate": 1}]], "lookbackpercent": 0.5, "dgrules": "Net Metering"}
    rate |= {"startdate": "2019-01-01", "enddate": "2019-12-31", "annualmincharge": 9}
    Path("rate.json").write_text(json.dumps(rate))
    Path("load.csv").write_text("time,kw\n2018-06-30 23:00,1.005\n2018-07-01 00:00,-0.001\n")
    done = evagg("bill", "rate.json", "load.csv", "--format", "csv")
    assert done.stdout.split()[1:] == [
        "2018-06,1.01,1.01,0.00,1.01,0.00,1.01",
        "2018-07,0.00,0.00,0.00,0.50,0.00,0.50",
    ]
    said = ("expired", "part of 2018-06 and 2018-07", "before the rate did", "peaks may be higher", "ratchet")
    for words in (*said, "yearly minimum", "exports earn nothing", "Net Metering"):
        assert words in done.stderr


@pytest.mark.parametrize("name", MARCH_USD_KWH)
def test_an_offices_bills_equal_sams(evagg, shared, name):
    """The file has a reading at 02:00 on 11 March, a time that never came. SAM bills it."""
    office = shared / "data" / "buildings" / "office-2018.csv"
    done = evagg("bill", shared / "data" / "tariffs" / f"{name}.json", office, "--format", "csv")
    sams = pd.read_csv(shared / "reference" / "sam-bills.csv", index_col=["tariff", "month"]).loc[name]
    ours = pd.read_csv(io.StringIO(done.stdout), index_col="month")[sams.columns]
    assert ours.drop("2018-03").equals(sams.drop("2018-03"))
    skipped_usd = pd.read_csv(office, index_col="time")["power_kw"]["2018-03-11 02:00"] * MARCH_USD_KWH[name]
    assert list((sams - ours).loc["2018-03"]) == pytest.approx([skipped_usd, 0, 0, skipped_usd], abs=0.01)
    assert "Not priced" not in done.stderr
