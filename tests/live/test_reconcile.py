"""`evagg reconcile`, on settlements whose figures are written here."""

import os
import re
import subprocess
from datetime import date, datetime, time
from pathlib import Path

import pandas as pd
import pytest

from evagg_core.clock import local_day
from evagg_core.files.statement import read_statement
from evagg_core.store.schema import FLAG, INT, REAL, TEXT, TIME
from evagg_core.store.tables.decisions import PLANS
from evagg_core.store.tables.results import SETTLEMENTS
from tests.live.served import EVAGG
from tests.live.world import at

# The site, the hour, and its energy, capability and performance credits.
HOURS = [
    ("north", "2024-10-29 09:00", -10.004, 100.004, 20.004),
    ("north", "2024-10-29 10:00", -5.004, 1200.004, 30.004),
    ("north", "2024-10-29 23:00", 0, 0, 0),
    ("north", "2024-10-30 09:00", 2, 40, 8),
    ("south", "2024-10-29 09:00", -1, 7, 1),
]


def filled(table, **own):
    blanks = {TEXT: "", REAL: 0.0, INT: 0, FLAG: False, TIME: at("2024-10-28 16:00")}
    return {column.name: blanks.get(column.type) for column in table.columns} | own


@pytest.fixture
def reconcile(store, evagg):
    rows = [
        filled(SETTLEMENTS, run="live", site=site, operating_day=local_day(at(hour)), hour_utc=at(hour))
        | dict(
            zip(("energy_credit_usd", "capability_credit_usd", "performance_credit_usd"), usd, strict=True)
        )
        | {"metered_mwh": 0.25, "status": "provisional" if "10-30" in hour else "final"}
        for site, hour, *usd in HOURS
    ]
    rows.append(rows[0] | {"hour_utc": at("2024-10-29 11:00"), "is_what_if": True})
    plans = [filled(PLANS, run="live", site=s, operating_day=date(2024, 10, 29)) for s in ("north", "south")]
    store.write({PLANS: pd.DataFrame(plans), SETTLEMENTS: pd.DataFrame(rows)})

    def run(text, *flags):
        if text:
            Path("statement.csv").write_text(text)
        result = evagg("reconcile", *(["statement.csv"] if text else []), *flags)
        result.lines = [re.sub(" +", " ", line).strip() for line in result.stdout.splitlines()[2:-2]]
        return result

    return run


@pytest.mark.parametrize(
    "text",
    [
        "hour_utc,credit_usd\n2024-10-29T13:00:00Z,110.00\n2024-10-29T14:00:00Z,1225.00\n",
        'October\n\nHour,Total ($)\n10/29/2024 9:00 AM,$110.00\n10/29/2024 10:00 AM,"$1,225.00"\n'
        'Total,"$1,335.00"\n',
        "Date;Hour Ending;Energy Credit;Regulation Credit\n29.10.2024;10;(10,00);120,01\n"
        "29.10.2024;11;(5,00);1.230,01\n",
        "date,hour_beginning,amount\n2024-10-29,9,110\n2024-10-29,10,1225\n2024-10-29,11,\n",
        "date,time,amount\n2024-10-29,09:00,110\n2024-10-29,10:00,1200\n2024-10-29,10:00,25\n",
        "hour_ending,amount\n2024-10-29 10:00,110\n2024-10-29 11:00,1225\n",
        "datetime_beginning_utc,datetime_beginning_ept,rmccp_credit\n"
        "10/29/2024 1:00:00 PM,10/29/2024 9:00:00 AM,100\n"
        "10/29/2024 2:00:00 PM,10/29/2024 10:00:00 AM,1200\n",
        "operating_day,regulation_credit_usd,metered_mwh\n2024-10-29,1350.02,0.75\n2024-10-30,48,0.25\n",
        "day,regulation_credit_usd\n2024-10-29,1350.00\n",  # each item was rounded first
    ],
)
def test_a_true_statement_agrees_however_it_is_laid_out(reconcile, text):
    result = reconcile(text, "--site", "north")
    assert (result.returncode, "Everything agrees" in result.stdout) == (0, True), result
    assert reconcile(text).returncode == 1  # the two sites together earned more


def test_a_workbook_with_real_dates_and_times_agrees(reconcile):
    rows = {"Date": datetime(2024, 10, 29), "Time": [time(9), time(10)], "Credit": [117, 1225]}
    pd.DataFrame(rows).to_excel("statement.xlsx", index=False)
    assert reconcile("", "statement.xlsx").returncode == 0


def test_it_lists_what_differs_and_what_each_side_lacks(reconcile):
    result = reconcile(
        "site,hour,credit_usd,invoice\nnorth,2024-10-29 09:00,109.98,7\nnorth,2024-10-29 11:00,3,7\n"
        "north,2024-10-30 09:00,55,7\nSouth,2024-10-29 09:00,7,7\n[b]west,2024-10-29 09:00,4,7\n"
    )
    assert result.lines == [
        "2024-10-29 09:00 EDT [b]west credit_usd not in the settlements 4.00 - 4.00",
        "2024-10-29 09:00 EDT north credit_usd differs 109.98 110.00 -0.02",
        "2024-10-29 10:00 EDT north credit_usd not in the statement - 1,225.00 -1,225.00",
        "2024-10-29 11:00 EDT north credit_usd not in the settlements 3.00 - 3.00",
        "2024-10-30 09:00 EDT north credit_usd differs (provisional) 55.00 50.00 5.00",
        "Total credit_usd 178.98 1,392.01 -1,213.03",
    ]
    assert (result.returncode, "not compared: invoice." in result.stderr) == (1, True)


def test_choosing_a_site_passes_over_the_other_sites_and_no_unknown_one(reconcile):
    text = "site,date,total\nsouth,2024-10-29,7\nNorth,2024-10-29,1\n"
    assert reconcile(text, "--site", "south").returncode == 0
    result = reconcile(f"{text}suoth,2024-10-29,4\n", "--site", "south")
    assert (result.returncode, result.lines[0]) == (
        1,
        "2024-10-29 suoth credit_usd not in the settlements 4.00 - 4.00",
    )


def test_a_terminal_that_lacks_a_letter_still_gets_the_list(reconcile):
    reconcile("date,site,total\n2024-10-29,Café,5\n")
    variables = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([EVAGG, "reconcile", "statement.csv"], env=variables, capture_output=True)
    assert (b"Caf\\xe9" in done.stdout, done.stderr) == (True, b"")


def test_days_with_no_settlement_at_all_are_listed(reconcile):
    assert reconcile("date,total\n2024-09-30,5\n").lines[0] == (
        "2024-09-30 credit_usd not in the settlements 5.00 - 5.00"
    )
    assert reconcile("hour,site,total\n2024-09-30 10:00,north,5\n").returncode == 1


@pytest.mark.parametrize("hours", [(1, 2, 2, 3, 24), (1, 2, 25, 3, 24), (1, 2, 3, 4, 25)])
def test_the_hour_that_repeats_in_autumn_is_told_by_the_order_of_rows(hours):
    rows = "".join(f"2024-11-03,{hour},{site},1\n" for hour in hours for site in "ab")
    Path("s.csv").write_text(f"date,he,site,total\n{rows}2024-11-04,3,a,1\n")
    hours_utc = list(read_statement(Path("s.csv")).rows["hour_utc"].dt.hour)
    assert hours_utc == [4, 4, 5, 5, 6, 6, 7, 7, 4, 4, 7]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("when,money\n2024-10-29,5\n", "Its header has when, money"),
        ("date,total\n", "no rows"),
        ("date,total\n2024-10-29,lots\n", "row 2: total is 'lots'"),
        ("date,total\n,5\n", "row 2: it needs a date"),
        ("date,total\n2024-10-29 09:00,5\n", "name the column hour"),
        ("date,total\n10/11/2024,5\n", "whether day or month comes first"),
        ("date,total,amount\n2024-10-29,5,5\n", "could be total or amount"),
        ("date,hour,total\n2024-10-29,9,5\n", "hour_ending or hour_beginning"),
        ("date,hour_ending,total\n2024-10-29,0,5\n", "from 1 to 24"),
        ("date,hour_ending,total\n2024-10-29,25,5\n", "unless the day has 25"),
        ("hour,total\n2024-10-29 09:05,5\n", "does not start on the hour"),
    ],
)
def test_a_statement_that_is_unclear_exits_2(reconcile, text, cause):
    result = reconcile(text)
    assert (result.returncode, cause in result.stderr) == (2, True), result.stderr
