"""Whatever is done to a file, its reader gives a result or an InputError."""

import csv
import io
import json
import random
from collections import Counter
from pathlib import Path
from zoneinfo import ZoneInfo

import pandas as pd
import pytest

from evagg_core import InputError
from evagg_core.files.log_columns import LogLayout
from evagg_core.live.inbox.report_files import read_report
from evagg_core.pjm.downloads import read_download
from evagg_core.settings import SiteSettings
from evagg_core.stays.fleet_file import fleet_csv, read_fleet
from evagg_core.stays.logs import Assumptions, fleet_from_log

ODD_CELLS = [
    *[
        "",
        " ",
        "NaN",
        "NA",
        "inf",
        "-inf",
        "True",
        "-",
        ".",
        ",",
        "#",
        '"',
        "'",
        "()",
        "$",
        "\n",
        "\x00",
        "x" * 300,
    ],
    *["0", "-1", "0.5", "24", "1e308", "-1e308", "1e-320", "9" * 30, "1,234", "1.2.3", "99999", "99999.9"],
    *["\uff11\uff10", "\u0664\u0662", "10²", "½", "\ud83d", "İ", "ß", "\u2212", "5 kWh", "1e308 MWh"],
    *["9999-12-31 23:59:59", "9999-12-31", "0001-01-01", "0024-02-29 08:00", "1/1/1970", "13/13/2024 8:00"],
    *["2100-12-31 24:00", "1990-01-01 00:00+14", "2024-03-10 02:30", "2024-11-03 01:30", "01/02/2024 3:04"],
    *["2024-05-13", "2024-05-13 08:00Z", "2024-05-13 08:00-99", "9999999999999", "25:61", "0:00", "24:00"],
    *["\uff12\uff10\uff12\uff14-05-13 \uff10\uff18:00", "UTC", "Asia/Tokyo", "../x", "America"],
]


def as_log(path, zone=None):
    fleet, _ = fleet_from_log(path, LogLayout(zone=zone), Assumptions(), SiteSettings())
    Path("made.csv").write_text(fleet_csv(fleet))
    try:
        read_fleet(Path("made.csv"))
    except InputError as error:
        pytest.fail(f"The fleet made from a log does not read back: {error}")


def as_zoned_log(path):
    as_log(path, ZoneInfo("America/New_York"))


def as_download(path):
    for download in read_download(path):
        assert download.rows["value"].abs().lt(float("inf")).all()


def as_reports(path):
    read_report(path, ["depot"], None)


FLEET = "vehicle_id,incentive_usd,arrival_hour,departure_hour,arrival_soc_pct,departure_soc_pct,capacity_kwh"
# A reader, a header, and a row in which {n} counts from 1 to 4.
SAMPLES = {
    "fleet": (read_fleet, f"{FLEET},power_kw,departure_minute,day", "ev{n},0,9,16,50,90,60,11,5,2024-05-13"),
    "log": (as_log, "Start,End,Energy (kWh)", "2024-05-1{n} 08:05,2024-05-1{n} 17:00,1{n}"),
    "metered log": (
        as_zoned_log,
        "Date,Start,End,Time Zone,Start Value,Stop Value",
        "5/2{n}/2024,8:05,17:00,UTC,{n}0000,{n}9000",
    ),
    "detailed log": (
        as_log,
        "card,start,duration_min,kwh,declared_departure,declared_kwh,power_kw,meter_start,meter_stop,claimed",
        "c{n},2024-05-1{n} 08:05,30{n},1{n},2024-05-1{n} 17:00,2{n},7,0,1{n}000,True",
    ),
    "prices": (
        as_download,
        "datetime_beginning_utc,datetime_beginning_ept,pnode_id,pnode_name,total_lmp_rt,version_nbr",
        "5/13/2024 1{n}:00,2024-05-13 1{n}:00Z,1,PJM-RTO,3{n}.5,1",
    ),
    "mileage": (as_download, "datetime_beginning_ept,rega_hourly,regd_hourly", "2024-05-13 0{n}:00,0.05,30"),
    "ancillary": (
        as_download,
        "datetime_beginning_utc,ancillary_service,value,row_is_current",
        "2024-05-13 0{n}:00,RTO Mileage Ratio,3,True",
    ),
    "gridstatus": (
        as_download,
        "Interval Start,Market,Location Id,Location Name,LMP",
        "2024-05-13 0{n}:00:00-04:00,REAL_TIME_HOURLY,1,PJM-RTO,31.5",
    ),
    "telemetry": (as_download, "timestamp,value", "2024-05-13T12:00:0{n}Z,0.{n}"),
    "signal days": (as_download, "time,2020-07-16,2020-07-17", "00:00:0{n},0.{n},-0.{n}"),
    "cars": (
        as_reports,
        "vehicle_id,arrival_utc,departure_utc,arrival_soc_pct,departure_soc_pct,capacity_kwh,power_kw,site,left_utc",
        "ev{n},2024-05-13 12:00,2024-05-13 21:00,50,90,60,11,depot,",
    ),
    "meters": (as_reports, "time_utc,vehicle_id,energy_kwh,soc_pct", "2024-05-13 12:0{n},a,{n}.5,5{n}"),
    "awards": (as_reports, "start_utc,end_utc,awarded_mw", "2024-05-1{n} 12:00,2024-05-1{n} 13:00,0.{n}"),
}


def mutate(rows, draw):
    row, column = draw.randrange(len(rows)), draw.randrange(len(rows[0]))
    odd = draw.choice(ODD_CELLS)
    match draw.randrange(10):
        case 0:
            rows[0][column] = draw.choice([odd, *rows[0]])
        case 1:
            for cells in rows[1:]:
                cells[column] = odd
        case 2 if len(rows[0]) > 1:
            for cells in rows:
                del cells[column]
        case 3:
            rows.insert(row, list(draw.choice(rows)))
        case 4:
            del rows[max(row, 1) :]
        case 5:
            cell = rows[row][column]
            at = draw.randrange(len(cell) + 1)
            rows[row][column] = cell[:at] + odd[:1] + cell[at + 1 :]
        case _:
            rows[row][column] = odd


def saved(rows, draw):
    form = draw.choice([",", ",", ";", "json", "parquet"])
    if form == "json":
        content = json.dumps([dict(zip(rows[0], map(typed, row), strict=True)) for row in rows[1:]]).encode()
    else:
        text = io.StringIO()
        csv.writer(text, delimiter=";" if form == ";" else ",").writerows(rows)
        content = text.getvalue().encode(errors="replace")
    if form == "parquet":
        names, *cells = ([cell.encode(errors="replace").decode() for cell in row] for row in rows)
        content = pd.DataFrame([dict(zip(names, row, strict=True)) for row in cells]).to_parquet()
    if draw.random() < 0.15:
        at = draw.randrange(len(content))
        content = content[:at] + draw.choice([b"", draw.randbytes(1) + content[at + 1 :]])
    return content


def typed(cell):
    try:
        return json.loads(cell)
    except ValueError:
        return cell


@pytest.mark.parametrize("seeds", [range(15), pytest.param(range(15, 500), marks=pytest.mark.slow)])
@pytest.mark.parametrize("sample", SAMPLES)
def test_no_file_gives_a_traceback(sample, seeds):
    reader, header, row = SAMPLES[sample]
    lines = [header, *(row.format(n=n) for n in range(1, 5))]
    path, outcomes = Path("table"), Counter()
    path.write_text("\n".join(lines))
    reader(path)
    for seed in seeds:
        draw, rows = random.Random(f"{sample} {seed}"), [line.split(",") for line in lines]
        for _ in range(draw.choice([1, 1, 2, 3])):
            mutate(rows, draw)
        path.write_bytes(saved(rows, draw))
        try:
            reader(path)
            outcomes["read"] += 1
        except InputError:
            outcomes["refused"] += 1
        except Exception as error:
            error.add_note(f"Seed {seed} made {rows!a}")
            raise
    assert set(outcomes) == {"read", "refused"}
