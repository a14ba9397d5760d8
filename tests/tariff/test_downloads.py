"""Load files and rates as utilities give them. The bills are worked out by hand."""

import io
import random
import re
from collections import Counter
from pathlib import Path

import pandas as pd
import pytest

from evagg_core import InputError
from evagg_core.settings.load_layout import LoadLayout
from evagg_core.tariff import Tariff, monthly_bills, read_load, read_tariff, tariff_of
from tests.conftest import ROOT

LOADS, RATES = (ROOT / "tests/fixtures/cases" / name for name in ("loads", "rates"))
EASTERN = "America/New_York"
FACILITY = ("--column", "Electricity:Facility [kW](Hourly)")


@pytest.fixture
def bill(evagg):
    """Return each month's net kWh, peak kW and bill, and what the command said."""

    def run(load, *flags, rate=LOADS / "flat.json"):
        done = evagg("bill", rate, load, "--format", "csv", *flags)
        assert done.returncode == 0, done.stderr
        rows = pd.read_csv(io.StringIO(done.stdout))
        return {r.month: (r.energy_kwh, r.peak_kw, r.bill_usd) for r in rows.itertuples()}, done.stderr

    return run


def saved(*lines):
    Path("load.csv").write_text("\n".join(lines))
    return Path("load.csv")


def power_kw(*lines, **layout):
    load, _ = read_load(saved(*lines), EASTERN, LoadLayout(**layout))
    return {f"{start:%d %H:%M}": kw for start, kw in load.power_kw.items()}


@pytest.mark.parametrize(
    ("name", "flags", "months", "said"),
    [
        ("import-and-export.csv", (), {"2018-06": (40 - 32, 10, 104)}, ""),
        ("direction-rows.csv", (), {"2018-06": (10 - 4, 5, 51)}, ""),
        ("usage-and-peak.csv", (), {"2018-06": (40, 10, 104)}, "from usage in kWh, and not from peak_demand"),
        ("usage-and-peak.csv", ("--unit", "kW"), {"2018-06": (160, 40, 416)}, "from peak_demand_kw in kW"),
        ("usage-and-demand.csv", (), {"2018-06": (50, 80, 805)}, "not from peak_demand"),
        ("kw-h.csv", (), {"2018-06": (40, 40, 404)}, ""),
        ("two-dates.csv", (), {"2018-06": (40, 10, 104)}, "from usage_date, and not from read_date"),
        ("spring-old-clock.csv", (), {"2018-03": (90, 50, 509)}, ""),
        ("autumn-old-clock.csv", (), {"2018-11": (66, 44, 446.6)}, ""),
        ("hour-25.csv", (), {"2018-11": (100, 4, 50)}, ""),
        ("green-button.xml", (), {"2018-11": (100, 40, 410)}, ""),
        ("green-button-bare.xml", (), {"2018-06": (10, 7.5, 76)}, "kWh was assumed. If not, give --unit"),
        ("green-button-bare.xml", ("--unit", "MWh"), {"2018-06": (10_000, 7500, 76_000)}, ""),
        ("wide-days.csv", (), {"2018-03": (485, 40, 448.5)}, ""),
        ("unit-in-title.csv", (), {"2018-06": (30, 15, 153)}, "not from net"),
        ("two-steps.csv", (), {"2018-06": (80, 40, 408)}, "column 6"),
        ("from-to-cell.csv", (), {"2018-06": (40, 10, 104)}, ""),
        (
            "energyplus.csv",
            (*FACILITY, "--year", 2018),
            {"2018-01": (30, 20, 203), "2018-02": (30, 30, 303)},
            "",
        ),
        ("off-step-rows.csv", (), {"2018-06": (80, 40, 408)}, "between its steps of 15 minutes: 4, 5."),
        ("opower-cli.tsv", ("--unit", "kwh"), {"2018-06": (25, 40, 402.5)}, ""),
        ("kwhs.csv", (), {"2018-06": (45, 20, 204.5)}, ""),
        ("hour-of-year.csv", ("--year", 2018), {"2018-01": (480, 10, 148)}, ""),
    ],
)
def test_each_download_on_a_flat_rate(bill, name, flags, months, said):
    found, notes = bill(LOADS / name, *flags)
    assert found == months
    assert said in notes
    assert "gap" not in notes


@pytest.mark.parametrize(
    ("name", "flags", "june", "said"),
    [
        ("inclusive-end.csv", (), (990, 300, 785), ""),
        ("ppl-three-rows.csv", (), (798, 40, 985), ""),
        ("comed-kw-interval.csv", (), (810, 40, 985), ""),
        ("bge-hhmm.csv", (), (810, 40, 985), ""),
        ("bge-hhmm-hourly.csv", (), (810, 40, 985), ""),
        ("firstenergy-qty.csv", (), (810, 40, 985), "kWh was assumed"),
        ("duquesne-qty.csv", (), (810, 40, 985), "kWh was assumed"),
        ("edi-interval-ending.csv", (), (810, 40, 985), ""),
        ("zone-column-load.csv", (), (570, 300, 6197), "converted"),
        ("zone-column-load.csv", ("--timezone", EASTERN), (570, 300, 6197), "converted"),
        ("est-header.csv", (), (420, 300, 704), "give --timezone Etc/GMT+5"),
        ("est-header.csv", ("--timezone", "Etc/GMT+5"), (420, 300, 6164), "converted"),
    ],
)
def test_each_download_by_time_of_use(bill, name, flags, june, said):
    found, notes = bill(LOADS / name, *flags, rate=LOADS / "tou.json")
    assert found == {"2018-06": june}
    assert said in notes


@pytest.mark.parametrize(
    ("name", "flags", "said"),
    [
        ("energyplus.csv", (), "(?s)fans_electricity_kw_hourly.*--column.*--year"),
        ("register-reset.csv", (), "running total"),
        ("register-dropout.csv", (), "running total"),
        ("energyplus.csv", FACILITY, "no year.*--year"),
        ("hour-of-year.csv", (), "no year.*--year"),
        ("kw-h.csv", ("--year", 2017), "its own years. Leave out --year 2017"),
        ("kw-h.csv", ("--column", "juice"), "'juice' is not among time, usage_kw_h"),
        ("kw-h.csv", ("--timezone", "Eastern"), "is not a zone"),
    ],
)
def test_a_refusal_names_the_flag(evagg, name, flags, said):
    done = evagg("bill", LOADS / "flat.json", LOADS / name, *flags)
    assert done.returncode == 2
    assert re.search(said, done.stderr)


def test_through_the_setting_a_refusal_names_the_setting():
    with pytest.raises(InputError, match="year = 2018 in building_load_layout") as refusal:
        read_load(LOADS / "hour-of-year.csv", EASTERN)
    assert "--" not in str(refusal.value).split("row")[-1]
    load, _ = read_load(LOADS / "hour-of-year.csv", EASTERN, LoadLayout(year=2018, timezone="UTC"))
    assert load.power_kw.index[0] == pd.Timestamp("2018-01-01 00:00Z")


@pytest.mark.parametrize(
    ("header", "row", "layout"),
    [
        ("Zeit,Verbrauch", "2018-06-14 12:{m},{kwh}", {"column": "Verbrauch", "unit": "kWh"}),
        ("time,load", "2018-06-14 12:{m},{kwh}", {"unit": "KWH"}),
        ("time,a_kwh,b_kwh", "2018-06-14 12:{m},9,{kwh}", {"column": "B kWh"}),
        ("time,Usage (k Wh)", "2018-06-14 12:{m},{kwh}", {}),
        ("time,Watt-hours", "2018-06-14 12:{m},{kwh}000", {}),
        ("Time (UTC-05:00),kWh", "2018-06-14 11:{m},{kwh}", {}),
        ("Time (America/Chicago),kWh", "2018-06-14 11:{m},{kwh}", {}),
        ("Date,Start,kWh", "2018-06-14,12{m},{kwh}", {}),
        ("time,utc_offset,kWh", "2018-06-14 11:{m},-05:00,{kwh}", {}),
        ("time,kWh", "2018-06-14 11:{m},{kwh}", {"timezone": "America/Chicago"}),
        ("Date,Time of Day,kWh", "2018-06-14,12:{m},{kwh}", {}),
        ("time,import_kwh,export_kwh,net_kwh", "2018-06-14 12:{m},{kwh},0,{kwh}", {}),
        ("time,Usage Unit,Usage,Demand Unit,Demand", "2018-06-14 12:{m},kWh,{kwh},kW,99", {}),
        ("time,Usage,Export,Units", "2018-06-14 12:{m},1{kwh},10,kWh", {}),
    ],
)
def test_more_layouts(header, row, layout):
    rows = row.format(m="00", kwh=2), row.format(m="15", kwh=1)
    assert power_kw(header, *rows, **layout) == {"14 16:00": 8, "14 16:15": 4}


@pytest.mark.parametrize(
    ("lines", "layout", "said"),
    [
        (["time,kWh,kWh", "{}00,1,2", "{}15,1,", "{}30,1,2"], {}, "readings kwh, kwh"),
        (["time,usage,units", "{}00,1,kWh", "{}15,1,kW"], {"unit": "kWh"}, "units kw, kwh"),
        (["time,usage,demand", "{}00,1,4", "{}15,1,4"], {"unit": "kWh"}, "usage, demand.*column"),
        (["time,main", "{}00,1", "{}15,1"], {"column": "main"}, 'unit = "kWh"'),
    ],
)
def test_what_could_mean_two_things_is_refused(lines, layout, said):
    with pytest.raises(InputError, match=said):
        power_kw(*(line.format("2018-06-14 12:") for line in lines), **layout)


@pytest.mark.parametrize(
    "headings",
    [
        [f"{hour:02}:00" for hour in range(24)],
        [f"{hour % 24}:00:00" for hour in range(1, 25)],
        [f"{(hour - 1) % 12 + 1} {'AP'[hour // 12]}M" for hour in range(24)],
        [f"HE{hour}" for hour in range(1, 26)],
        [f"Ending {hour % 24:02}00" for hour in range(1, 25)],
    ],
    ids=lambda headings: headings[0],
)
def test_a_row_for_each_day_newest_first(headings):
    def row(day, first):
        return ",".join(
            [day, "Main St", "999", *map(str, range(first, first + 24)), *[""] * (len(headings) - 24)]
        )

    path = saved(
        ",".join(["Date", "Address 1", "Total kWh", *headings]), row("2018-06-15", 24), row("2018-06-14", 0)
    )
    load, notes = read_load(path, EASTERN, LoadLayout(unit="kW"))
    assert load.power_kw.to_dict() == dict(
        zip(pd.date_range("2018-06-14 04:00Z", periods=48, freq="h"), range(48), strict=True)
    )
    assert notes == []


def test_a_row_for_each_day_with_its_columns_reversed():
    hours = range(23, -1, -1)
    header, row = (",".join(f"{hour}{ending}" for hour in hours) for ending in (":00 kW", ""))
    found = power_kw(f"{header},Date", f"{row},2018-06-14")
    assert (min(found), list(found.values())) == ("14 04:00", list(range(24)))


def test_a_blank_import_is_noted_though_its_export_has_a_row():
    text = (LOADS / "direction-rows.csv").read_text().replace("11:00,5,", "11:00,,")
    assert "1 reading(s) are blank, from row 2" in " ".join(read_load(saved(text), EASTERN)[1])


@pytest.mark.parametrize(
    "hours", [range(25), [*map(float, range(1, 26))], [1, 2, 25, *range(3, 25)]], ids=str
)
def test_the_25_hours_of_autumns_long_day_keep_their_order(hours):
    found = power_kw("Date,Hour,kWh", *(f"2018-11-04,{hour},{n}" for n, hour in enumerate(hours)))
    assert (min(found), list(found.values())) == ("04 04:00", list(range(25)))


@pytest.mark.parametrize(("day", "count"), [("2018-06-14", 48), ("2018-06-14", 96), ("2018-11-04", 100)])
def test_numbered_intervals_fill_their_day(day, count):
    found = power_kw("Date,Interval,kW", *(f"{day},{n},{n}" for n in range(1, count + 1)))
    assert (min(found), list(found.values())) == (f"{day[-2:]} 04:00", list(range(1, count + 1)))


def feed(*meters, head=""):
    """Each meter is its ReadingType's fields and its hourly values. The types come last, and in reverse."""
    blocks, kinds = "", ""
    for n, (fields, values) in enumerate(meters):
        times = (
            f"<timePeriod><duration>3600</duration><start>{1528977600 + 3600 * h}</start></timePeriod>"
            for h in range(9)
        )
        readings = "".join(
            f"<IntervalReading>{t}<value>{v}</value></IntervalReading>"
            for t, v in zip(times, values, strict=False)
        )
        blocks += f'<entry><link rel="related" href="M{n}/B"/><link rel="related" href="T{n}"/></entry>'
        blocks += f'<entry><link rel="up" href="M{n}/B"/><IntervalBlock>{readings}</IntervalBlock></entry>'
        kind = "".join(f"<{name}>{value}</{name}>" for name, value in fields.items())
        kinds = f'<entry><link rel="self" href="T{n}"/><ReadingType>{kind}</ReadingType></entry>{kinds}'
    return f'{head}<feed xmlns="http://www.w3.org/2005/Atom">{blocks}{kinds}</feed>'


def test_green_button_with_gas_exports_and_a_multiplier(bill):
    bought = {"uom": 72, "flowDirection": 1, "powerOfTenMultiplier": 3}, [10, 20]
    sold = {"uom": 72, "flowDirection": 19, "powerOfTenMultiplier": -3}, [0, 5_000_000]
    assert bill(saved(feed(({"uom": 169}, [70, 70]), bought, sold)))[0] == {"2018-06": (25, 20, 203)}


BOUGHT, SOLD, NET = (
    ({"uom": 72, "flowDirection": flow, "powerOfTenMultiplier": 3}, values)
    for flow, values in ((1, [10, 20]), (19, [0, 25]), (4, [10, -5]))
)
GAS, WATTS = ({"uom": 72, "commodity": 7}, [9000, 9000]), ({"uom": 38}, [9000, 9000])


@pytest.mark.parametrize(
    "meters", [(NET, SOLD), (BOUGHT, NET), (BOUGHT, SOLD, NET), (GAS, BOUGHT, SOLD), (WATTS, BOUGHT, SOLD)]
)
def test_green_button_gives_one_bill_whichever_flows_it_has(bill, meters):
    assert bill(saved(feed(*meters)))[0] == {"2018-06": (5, 20, 203)}


def test_green_button_passes_over_a_gas_service(bill):
    service = '<link rel="related" href="U"/><ServiceCategory><kind>1</kind></ServiceCategory>'
    text = feed(({"uom": 72}, [9000, 9000]), BOUGHT).replace("</feed>", f"<entry>{service}</entry></feed>")
    text = text.replace("<entry>", '<entry><link rel="up" href="U"/>', 1)
    assert bill(saved(text))[0] == {"2018-06": (30, 20, 203)}


WH = {"uom": 72}, [1, 2]


@pytest.mark.parametrize(
    ("text", "said"),
    [
        (feed(({"uom": 72}, [1, "&n;"]), head='<!DOCTYPE feed [<!ENTITY n "2">]>'), "has a DOCTYPE"),
        (feed(({"uom": 72}, [1, "&n;"])), "undefined entity"),
        (feed(WH)[:-20], "cut short"),
        (feed(({"uom": 169}, [1, 2])), "no readings in Wh or W"),
        (feed(WH, ({"uom": 169}, [1, 2])).replace('rel="up"', 'rel="x"'), "which ReadingType"),
        (feed(WH).replace("3600", "86400", 1), "mixes short readings with long"),
        (feed(WH, ({"uom": 72}, [3, 4])), "another reading for this time"),
    ],
    ids=lambda value: value[-16:],
)
def test_a_bad_green_button_file_is_explained(text, said):
    with pytest.raises(InputError, match=said):
        read_load(saved(text), EASTERN)


@pytest.mark.parametrize("seeds", [range(3), pytest.param(range(3, 150), marks=pytest.mark.slow)])
def test_no_mutated_download_gives_a_traceback(seeds):
    junk = [
        "",
        "x",
        "-1",
        "0",
        "25",
        "1e400",
        "24:00",
        "01/31",
        "2018-03-11 02:30",
        "2018-11-04 01:00",
        "UTC",
    ]
    junk += ["time", "date", "hour", "kwh", "kw", "units", "usage", "export", "net", "EST", "Asia/Tokyo"]
    layouts = [{}, {}, {"year": 2018}, {"unit": "kw"}, {"column": "usage"}, {"timezone": "Etc/GMT+5"}]
    tariff, outcomes = read_tariff(LOADS / "tou.json"), Counter()
    for case in sorted(set(LOADS.iterdir()) - set(LOADS.glob("*.json"))):
        for draw in (random.Random(f"{case.name} {seed}") for seed in seeds):
            parts = re.split(r"([,\n<>])", case.read_text())
            for _ in range(draw.randint(1, 3)):
                parts[draw.randrange(0, draw.choice([12, len(parts)]), 2)] = draw.choice(junk)
            try:
                load, _ = read_load(saved("".join(parts)), EASTERN, LoadLayout(**draw.choice(layouts)))
                assert monthly_bills(tariff, load).notna().all(axis=None)
                outcomes["billed"] += 1
            except InputError:
                outcomes["refused"] += 1
    assert set(outcomes) == {"billed", "refused"}


@pytest.mark.parametrize(
    ("name", "bills_usd", "said"),
    [
        ("nested-blocks", [3000 * 0.2 + 17_000 * 0.1 + 20_000 * 0.05 + 34_400 * 0.04], "kWh/kW block"),
        ("ratchet-on-time-of-use", [1000, 600], "ratchet sees no peak"),
        ("daily-demand-that-is-monthly", [44_640], "$12 a kW each day, which looks like a slip"),
        ("outside-the-rates-range", [7440], "for loads up to 25 kW, and this one peaks at 100.0 kW"),
    ],
)
def test_each_rate(bill, name, bills_usd, said):
    months, notes = bill(RATES / f"{name}-load.csv", rate=RATES / f"{name}.json")
    assert [usd for *_, usd in months.values()] == pytest.approx(bills_usd)
    assert said in notes
    assert "Not priced" not in notes


def test_a_block_smaller_than_its_first_tier_cuts_it_short():
    tariff = Tariff.from_json(read_tariff(RATES / "nested-blocks.json").to_json())
    assert tariff.energy[0].cost_usd(5000, demand_kw=10) == pytest.approx(
        2000 * 0.2 + 2000 * 0.05 + 1000 * 0.04
    )


@pytest.mark.parametrize(
    ("limits", "said"),
    [
        ({"demandMin": 50}, ["The rate is for loads of at least 50 kW"]),
        ({"peakkwcapacitymin": 40, "peakkwcapacitymax": 40}, []),
        ({"peakkwcapacitymax": "large"}, []),
    ],
)
def test_a_rates_range_is_checked_and_not_stored(bill, limits, said):
    rate = {"flatdemandstructure": [[{"rate": 1}]]}
    pd.Series(rate | limits).to_json("rate.json")
    assert re.findall(r"The rate is for loads .*? kW", bill(LOADS / "kw-h.csv", rate="rate.json")[1]) == said
    assert tariff_of(rate | limits).to_json() == tariff_of(rate).to_json()
    assert "block_kwh_kw" not in tariff_of(rate).to_json()
