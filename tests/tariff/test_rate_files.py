import copy
import gzip
import json
import random
from contextlib import suppress
from datetime import date
from pathlib import Path

import pytest

from evagg_core import InputError
from evagg_core.tariff import Tariff, rate_cautions, read_tariff, tariff_of

DAYS, NIGHTS = [[0] * 12 + [1] * 12] * 12, [[0] * 24] * 12
ENERGY = [[{"rate": 0.1, "max": 500, "unit": "kWh"}, {"rate": 0.08}], [{"rate": 0.2, "adj": 0.01}]]
DEMAND = [[{"rate": 1}], [{"rate": 7}]]
API = {
    "label": "0123",
    "name": "Made up",
    "utility": "Nowhere Power",
    "servicetype": "Bundled",
    "startdate": 1527811200,
    "enddate": 1893456000,
    "energyratestructure": ENERGY,
    "energyweekdayschedule": DAYS,
    "energyweekendschedule": NIGHTS,
    "demandratestructure": DEMAND,
    "demandweekdayschedule": DAYS,
    "demandweekendschedule": NIGHTS,
    "demandrateunit": "hp",
    "flatdemandstructure": DEMAND,
    "flatdemandmonths": [0] * 6 + [1] * 6,
    "fixedchargefirstmeter": 2,
    "fixedchargeunits": "$/day",
    "mincharge": 90,
    "demandwindow": 30,
    "coincidentrateunit": "kW",
    "peakkwcapacitymax": 500,
}
BULK = {
    "_id": {"$oid": "0123"},
    "rateName": "Made up",
    "utilityName": "Nowhere Power",
    "serviceType": "Bundled",
    "effectiveDate": {"$date": "2018-06-01T00:00:00Z"},
    "endDate": {"$date": {"$numberLong": "1893456000000"}},
    "energyRateStrux": [{"energyRateTiers": tiers} for tiers in ENERGY],
    "energyWeekdaySched": DAYS,
    "energyWeekendSched": NIGHTS,
    "demandRateStrux": [{"demandRateTiers": tiers} for tiers in DEMAND],
    "demandWeekdaySched": DAYS,
    "demandWeekendSched": NIGHTS,
    "demandRateUnits": "hp",
    "flatDemandStrux": [{"flatDemandTiers": tiers} for tiers in DEMAND],
    "flatDemandMonths": [0] * 6 + [1] * 6,
    "fixedChargeFirstMeter": 2,
    "fixedChargeUnits": "$/day",
    "minCharge": 90,
    "demandWindow": 30,
    "demandMax": 500,
    "lookbackMonths": [],
}
TODAY = date(2026, 1, 1)


def saved(content):
    path = Path("rate.json")
    path.write_bytes(content if isinstance(content, bytes) else json.dumps(content).encode())
    return path


@pytest.mark.parametrize(
    "content",
    [
        API,
        {"items": [API]},
        BULK,
        [BULK],
        json.dumps(API).encode("utf-8-sig"),
        json.dumps(API).encode("utf-16"),
        gzip.compress(json.dumps([BULK]).encode()),
    ],
    ids=["bare", "wrapped", "bulk", "bulk list", "BOM", "UTF-16", "gzip"],
)
def test_every_download_is_the_same_rate(content):
    tariff = read_tariff(saved(content))
    assert tariff == tariff_of(API)
    assert (tariff.first_day, tariff.last_day) == (date(2018, 6, 1), date(2030, 1, 1))
    assert not list(rate_cautions(tariff, TODAY))


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        (
            {"coincidentratestructure": [[{"rate": 3}]], "coincidentschedule": NIGHTS},
            "Not priced: coincident",
        ),
        ({"demandreactivepowercharge": 0.4}, "Not priced: the reactive"),
        ({"demandratchetpercentage": [0.5] * 12}, "Not priced: the ratchet by month"),
        ({"fixedchargeeaaddl": 5}, "Not priced: the charge for each further meter"),
        ({"energyattrs": [{"Rider X": "$0.01/kWh"}]}, "Rider X"),
        ({"flatdemandstructur": [[{"rate": 3}]]}, "Not priced: flatdemandstructur,"),
        ({"demandwindow": 0.15}, "Not priced: a demandwindow of 0.15"),
        ({"lookbackpercent": 0.5}, "Not priced: a ratchet on time-of-use"),
        ({"flatdemandstructure": [[{"rate": 1}, {"rate": 2}]] * 2, "flatdemandmonths": 0}, "one with no max"),
        ({"energyratestructure": [[{"rate": 1, "max": 9}, {"max": 5}, {}]] * 2}, "not above the one before"),
        ({"energyratestructure": [[{"rate": 1, "max": 9, "sell": 1}, {"sell": 2}]] * 2}, "later sell prices"),
        ({"flatdemandunit": "kVA"}, "kVA is priced as kW"),
        ({"enddate": "2025-12-31"}, "expired on 2025-12-31"),
        ({"servicetype": "Delivery"}, "is for delivery only"),
        ({"servicetype": "Energy"}, "is for supply only"),
        ({"energyratestructure": [[{"rate": 0.01}]] * 2}, "may be for delivery only"),
    ],
)
def test_what_is_not_priced_is_named(fields, said):
    stored = Tariff.from_json(tariff_of(API | fields).to_json())
    assert said in " ".join(rate_cautions(stored, TODAY))


def test_empty_charges_are_not_named():
    empty = {"coincidentratestructure": [[{"rate": 0, "unit": "kW"}]], "demandratchetpercentage": [0] * 12}
    assert tariff_of(API | empty).notes == ()


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"", "not one rate in JSON"),
        (b"label,name\n1,a\n", "not one rate in JSON"),
        (b"[" * 100_000, "not one rate in JSON"),
        (b'{"mincharge": ' + b"9" * 5000 + b"}", "not one rate in JSON"),
        (b'{"mincharge": 1, "mincharge": 2}', "gives mincharge twice"),
        ({"items": []}, "holds 0 rates"),
        ([BULK, BULK], "holds 2 rates"),
        ([1], "not a rate"),
        ({"items": [{"label": "0123"}]}, "detail=full"),
        (API | {"minCharge": 1}, "mincharge is given twice"),
        (API | {"energyratestructure": 0.1}, "a list of periods"),
        (API | {"energyratestructure": [[{"price": 1}]]}, "period 0 has 'price'"),
        (API | {"energyratestructure": [ENERGY[0], [{"rate": None, "adj": 0.01}]]}, "period 1 has a blank"),
        (API | {"flatdemandstructure": [[{"rate": ""}], [{}]]}, "flatdemandstructure, period 0 has a blank"),
        (API | {"energyratestructure": [[{"rate": "10c"}]]}, "period 0: rate is '10c'"),
        (API | {"energyratestructure": [[{"rate": float("nan")}]]}, "rate is 'nan'"),
        (API | {"energyratestructure": [[{"rate": 1, "unit": "MWh"}]]}, "unit 'MWh'"),
        (API | {"energyratestructure": ENERGY[:1]}, "names period 1, but the periods run from 0 to 0"),
        (API | {"energyweekendschedule": None}, "energyweekendschedule needs 12 months"),
        (API | {"demandweekdayschedule": [0] * 23}, "demandweekdayschedule needs 12 months"),
        (API | {"fixedchargeunits": "$/week"}, "fixedchargeunits is"),
        (API | {"lookbackpercent": 80}, "Write 80% as 0.8"),
        (API | {"enddate": "soon"}, "not a date"),
        (API | {"timezone": "Central"}, "America/Chicago"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_rate_is_explained(content, said):
    with pytest.raises(InputError, match=said):
        read_tariff(saved(content))


def test_a_rate_may_be_zero_or_left_out_and_a_block_s_head_may_be_blank():
    block = [
        {"rate": None, "max": 100, "unit": "kWh/kW"},
        {"rate": 0, "max": 50, "unit": "kWh"},
        {"adj": 0.2},
    ]
    tariff = tariff_of({"energyratestructure": [block]})
    assert tariff.energy[0].cost_usd(80, demand_kw=1) == pytest.approx(30 * 0.2)


def test_no_mutated_rate_gives_a_traceback():
    junk = [None, "", "x", "../x", -1, 0.5, 10**400, float("inf"), True, [], [[]], [None], {}, {"$date": []}]
    more = {"lookbackpercent": 0.5, "lookbackrange": 3, "lookbackmonths": [True] * 12, "timezone": "UTC"}
    chance, read = random.Random(0), 0
    for _ in range(500):
        rate = parent = copy.deepcopy(chance.choice([API | more, BULK]))
        while True:
            key = chance.choice(list(parent) if isinstance(parent, dict) else range(len(parent)))
            if not (parent[key] and isinstance(parent[key], list | dict) and chance.random() < 0.7):
                break
            parent = parent[key]
        parent[key] = chance.choice(junk)
        with suppress(InputError):
            tariff = tariff_of(rate)
            assert Tariff.from_json(tariff.to_json()) == tariff
            read += 1
    assert 0 < read < 500


@pytest.mark.parametrize(
    ("rate", "zone"),
    [
        (API | {"eiaid": 4110}, "America/Chicago"),
        (BULK | {"utilityName": "Commonwealth Edison Co"}, "America/Chicago"),
        (API | {"utility": "City of Batavia, Illinois (Utility Company)"}, "America/Chicago"),
        (API | {"utility": "ComEd", "timezone": "America/New_York"}, "America/New_York"),
        (API | {"utility": "Metropolitan Edison Co (Pennsylvania)", "eiaid": 12390}, "America/New_York"),
    ],
)
def test_a_rate_is_on_its_utility_s_clock_and_a_stored_one_keeps_its_own(rate, zone):
    tariff = tariff_of(rate)
    assert tariff.zone == Tariff.from_json(tariff.stored_json()).zone == zone
