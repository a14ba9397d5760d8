"""The saving beside its cost to drivers, month by month."""

from datetime import date
from pathlib import Path

import pandas as pd
import pytest

from evagg_cli.summary import print_summaries
from evagg_core.backtest.summary import RATES_AS_SITES, is_part_month, summarise
from evagg_core.books.losses import loss_totals, loss_warnings
from evagg_core.clock import calendar_days
from evagg_core.day.site import SiteConfig
from evagg_core.files.log_columns import LogLayout
from evagg_core.settings import SiteSettings
from evagg_core.stays.logs import Assumptions, fleet_from_log
from evagg_core.store.tables.results import DAYS
from tests.backtest.lots import MONTH_END, rate, restate, swept, troubled_run
from tests.retail import lot, regulating, saving
from tests.support import TUESDAY, backtest, car, fleet_file, fleet_of, site

COUNTS = ["stays", "short_stays", "short_kwh", "worst_short_kwh", "limited_stays", "limited_kwh"]


def printed(capsys, *summaries):
    print_summaries(list(summaries))
    return [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()]


def test_short_stays_and_a_losing_month_are_shown_and_warned_of(store, capsys):
    troubled_run(store)
    totals = summarise(store, "troubled")
    for own in (totals, *totals["sites"]):
        assert [own[name] for name in COUNTS] == [20, 3, 8.5, 4, 0, 0]
        assert [list(month.values())[:6] for month in own["months"]] == [
            ["2018-04", 216, 716, 500, 160, False],
            ["2018-05", 800, 716, -84, 160, True],
        ]
        assert own["warnings"] == [
            "15.0% of stays ended short, and service_level = 0.99 allows 1%.",
            "2018-05 (part) lost money: its bill was $84.00 more than with plain charging.",
        ]
    lines = printed(capsys, totals)
    assert "Short stays: 3 of 20, by 8.5 kWh in all and 4.0 at worst. Limited stays: 0." in lines
    assert "default 2018-04 (part) 160 kWh 20 kW 70 kW $216.00 $716.00 $500.00" in lines
    assert "default 2018-05 (part) 160 kWh 20 kW 70 kW $800.00 $716.00 -$84.00 lost money" in lines
    assert lines[-1].endswith("3/20 8.5 0 0.0")
    assert totals["driver_input"] is None
    assert not any("driver_input" in line for line in lines)


@pytest.mark.parametrize(
    ("level", "short", "limited", "is_warned"),
    [(0.9, 10, 0, False), (0.9, 6, 4, False), (0.9, 6, 5, True), (1, 0, 0, False), (1, 1, 0, True)],
)
def test_the_service_level_allows_its_own_share(level, short, limited, is_warned):
    days = pd.DataFrame({"stays": [100], "short_stays": [short], "limited_stays": [limited]})
    assert bool(list(loss_warnings(days, level))) == is_warned


def test_a_sweep_of_limits_shows_the_energy_and_the_stays_that_a_lower_bill_cost(store, capsys):
    # Ten cars each want 16 kWh in eight hours. Under 10 kW they share 80 kWh evenly.
    own = {"fleet": lot(), "tariff": rate("flat", 10), "regulation": False}
    tight, ample = swept(store, {"import_limit_kw": [10, 40]}, **own)
    assert [tight[name] for name in ("short_stays", "limited_stays", "limited_kwh")] == [0, 10, 80]
    assert tight["warnings"] == [
        "100.0% of stays ended short or limited, and service_level = 0.99 allows 1%."
    ]
    assert ample["warnings"] == []
    assert printed(capsys, tight, ample)[-2:] == [
        "default 10 80 kWh $108 $108 $0 0/10 0.0 10 80.0",
        "default 40 160 kWh $216 $416 $200 0/10 0.0 0 0.0",
    ]


def test_plain_charging_is_held_to_the_limit_through_midnight_too():
    # Ten cars want 40 kWh each from 18:00 to 06:00, and 20 kW brings 240 kWh.
    sessions = {"Start": "2018-04-30 18:00", "End": "2018-05-01 06:00", "kWh": 40, "Card": range(10)}
    pd.DataFrame(sessions).to_csv("sessions.csv", index=False)
    depot = fleet_file(fleet_from_log(Path("sessions.csv"), LogLayout(), Assumptions(), SiteSettings())[0])
    totals = saving(*MONTH_END, fleet=depot, import_limit_kw=20)
    assert [(month["energy_kwh"], month["saving_usd"]) for month in totals["months"]] == [(120, 0), (120, 0)]
    assert (totals["short_stays"], totals["limited_kwh"]) == (0, pytest.approx(160, abs=1))


def test_a_car_that_asks_for_more_than_its_own_charger_gives_is_not_limited(store):
    totals = saving(fleet=lot(power=1), import_limit_kw=40)
    assert (totals["energy_kwh"], totals["short_stays"], totals["limited_stays"]) == (80, 0, 0)


@pytest.mark.parametrize(("first", "is_part"), [(3, False), (4, True)])
def test_a_month_is_whole_if_its_log_lacks_only_days_off(first, is_part):
    days = calendar_days(date(2019, 6, first), date(2019, 6, 28))  # from a Monday or not, to a Friday
    config = SiteConfig("", "", SiteSettings(), fleet_of(*(car(day=day) for day in days)))
    assert is_part_month("2019-06", set(days), config) == is_part
    assert is_part_month("2019-06", set(days) - {date(2019, 6, 9)}, config)


def test_days_that_were_not_counted_are_left_out_and_said_to_be():
    days = pd.DataFrame([[None] * 6, [10, 2, 5.0, 3.0, None, None]], columns=COUNTS, dtype=float)
    assert list(loss_totals(days).values()) == [10, 2, 5, 3, None, None]
    assert list(loss_totals(days[:1]).values()) == [None] * 6
    assert "did not count short stays: 1." in next(loss_warnings(days, 0.5))


def test_a_log_says_what_was_known_and_an_older_releases_run_knew_the_truth(store, capsys):
    log = lot(day=TUESDAY, driver_id="d")
    own = {"fleet": log, "tariff": rate("flat", 10), "regulation": False}
    logged, nothing = swept(store, {"driver_input": ["", "none"]}, **own)
    assert (logged["driver_input"], nothing["sites"][0]["driver_input"]) == ("logged", "none")
    assert any(line.startswith('Rests on driver_input = "none"') for line in printed(capsys, nothing))

    restate(store, DAYS, logged["run"], **dict.fromkeys(COUNTS))
    older = summarise(store, logged["run"])
    assert (older["driver_input"], older["short_stays"]) == ("exact", None)
    assert "Short and limited stays: not counted." in (lines := printed(capsys, older))
    assert lines[-1].endswith("- - -")


@pytest.mark.parametrize(
    ("limits", "said"),
    [
        ({"peakkwcapacitymin": 50}, ["The rate is for loads of at least 50 kW, and this one peaks at 20.0"]),
        ({"peakkwcapacitymax": 10}, ["The rate is for loads up to 10 kW, and this one peaks at 20.0"]),
        ({"peakkwcapacitymin": 10, "peakkwcapacitymax": 50}, []),
    ],
)
def test_a_rate_for_another_size_of_load_is_warned_of(store, limits, said):
    warnings = saving(tariff=rate("sized", 10, **limits), run="sized")["warnings"]
    assert summarise(store, "sized")["warnings"] == warnings  # as the report reads them
    assert [text.split(" kW. ")[0] for text in warnings] == said


def test_rates_given_as_sites_are_ranked_and_their_sum_is_not_printed(store, capsys):
    dear, cheap = (
        site(name=name, fleet=lot(), tariff=rate(name, usd_kw), regulation=False)
        for name, usd_kw in (("a", 20), ("b", 5))
    )
    lines = printed(capsys, backtest(store, TUESDAY, TUESDAY, dear, cheap))
    assert [line.split()[:4:3] for line in lines[-2:]] == [["b", "$116"], ["a", "$416"]]
    assert RATES_AS_SITES in lines
    assert not any("Retail bills" in line for line in lines)

    other_lot = cheap.model_copy(update={"fleet": lot(5, name="five.csv")})
    lines = printed(capsys, backtest(store, TUESDAY, TUESDAY, dear, other_lot, run="two lots"))
    assert RATES_AS_SITES not in lines
    assert any(line.endswith("against $1,599.00 with plain charging.") for line in lines)  # 1,416 and 183


def test_each_kind_of_site_has_a_table_in_its_own_terms(market_store, capsys):
    def tables(*sites):
        lines = printed(capsys, backtest(market_store, TUESDAY, TUESDAY, *sites, run=sites[-1].name))
        return [lines[n - 1 : n + 2 : 2] for n, line in enumerate(lines) if line.startswith("--")][1:]

    short = "Short stays Short kWh Limited stays Limited kWh"
    market = site(name="market", fleet=fleet_file(name="two-way.csv"), policy="base", rules="paper")
    office = site(name="office", fleet=lot(), tariff=rate("flat", 10), regulation=False)
    wholesale, retail = tables(market, office)
    assert wholesale[0] == f"Case Days Credit Drivers Aggregator Score Profit Of hindsight Value {short}"
    assert wholesale[1].split()[2:4] == ["market", "1/1"]
    assert retail == [
        f"Site Energy Bill Plain bill Saving {short}",
        "office 160 kWh $216 $716 $500 0/10 0.0 0 0.0",
    ]

    ((headings, row),) = tables(regulating(policy="base", fixed_reward_usd=7))
    assert headings == f"Site Energy Bill Plain bill Saving Days Regulation Rewards and wear Value {short}"
    assert (row.split()[6], row.split()[8]) == ("1/1", "$7")
