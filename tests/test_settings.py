from datetime import UTC, date, datetime
from pathlib import Path

import pandas as pd
import pytest

from evagg_core.clock import parse_moment, plan_time, working_days
from evagg_core.errors import InputError
from evagg_core.market.rules import rules_of
from evagg_core.settings import SiteSettings, load_settings


def test_flags_beat_variables_which_beat_a_site_which_beats_the_file(monkeypatch):
    Path("evagg.toml").write_text(
        "margin = 0.1\nseed = 1\nwear_usd_mwh = 1\ngate_minutes = 1\n"
        "[[sites]]\nname = 'north'\nseed = 2\nwear_usd_mwh = 2\ngate_minutes = 2\n"
    )
    monkeypatch.setenv("EVAGG_WEAR_USD_MWH", "3")
    monkeypatch.setenv("EVAGG_GATE_MINUTES", "3")
    (site,) = load_settings(overrides={"gate_minutes": 4}).sites
    assert (site.name, site.margin, site.seed, site.wear_usd_mwh, site.gate_minutes) == (
        "north",
        0.1,
        2,
        3,
        4,
    )


def test_paths_in_the_file_start_from_its_folder(tmp_path, monkeypatch):
    (folder := tmp_path / "etc").mkdir()
    (folder / "mine.toml").write_text("fleet = 'cars.csv'\n")
    monkeypatch.setenv("EVAGG_CONFIG", "etc/mine.toml")
    settings = load_settings()
    assert (settings.sites[0].fleet, settings.store) == (folder / "cars.csv", folder / "parquet_store")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("marign = 0.1", "Unknown setting marign .* Did you mean margin"),
        ("margin = 2", "margin"),
        ("margin = nan", "margin"),
        ("first_hour = 12\nlast_hour = 9", "first_hour must not be after last_hour"),
        ("margin = ", "not TOML .* line"),
        ("[[sites]]\nname = 'a'\n[[sites]]\nname = 'a'", "two sites are named 'a'"),
        ("[orders]\nrt_lmp = [2, 0, 1]", "orders"),
    ],
)
def test_a_bad_file_is_refused_with_its_cause(text, message):
    Path("evagg.toml").write_text(text + "\n")
    with pytest.raises(InputError, match=message):
        load_settings()


def test_a_misspelt_variable_is_refused(monkeypatch):
    monkeypatch.setenv("EVAGG_STOER", "x")
    with pytest.raises(InputError, match="Did you mean EVAGG_STORE"):
        load_settings()


def test_the_papers_period_has_213_working_days():
    assert len(working_days(date(2018, 2, 26), date(2018, 12, 30))) == 213


def test_the_plan_is_at_four_in_new_york_on_either_side_of_a_clock_change():
    assert plan_time(date(2018, 3, 9)) == datetime(2018, 3, 8, 21, tzinfo=UTC)
    assert plan_time(date(2018, 3, 12)) == datetime(2018, 3, 11, 20, tzinfo=UTC)


@pytest.mark.parametrize("text", ["2018-11-04T01:30", "2018-03-11T02:30", "soon"])
def test_a_time_must_name_one_moment(text):
    with pytest.raises(InputError, match="--now"):
        parse_moment(text)


@pytest.mark.parametrize(
    ("series", "known_at"),
    [
        ("rt_lmp", "2018-06-05 11:15"),
        ("signal_up", "2018-06-05 11:00"),
        ("da_lmp", "2018-06-04 13:30"),
        ("mileage_ratio", "2018-07-07 12:00"),
    ],
)
def test_when_pjm_posts_the_hour_from_ten(series, known_at):
    hour = pd.DatetimeIndex([parse_moment("2018-06-05 10:00")])
    assert rules_of(SiteSettings()).known_at(series, pd.Series(hour), pd.Series([pd.NaT], dtype=hour.dtype))[
        0
    ] == parse_moment(known_at)
