"""PJM's load and its forecasts: fetched only when asked for, and known only from when they were."""

from datetime import date

import numpy as np
import pandas as pd
import pytest

from evagg_core import InputError, query
from evagg_core.clock import DAY, HOUR
from evagg_core.forecast.peak_hours import five_peaks, peak_chances
from evagg_core.market.history import summer_days
from evagg_core.pjm.importing import import_files
from evagg_core.pjm.ingest import backfill, refresh
from evagg_core.settings import SiteSettings
from evagg_core.store import Store
from evagg_core.store.as_of import END_OF_TIME, Market
from evagg_core.store.system_load import LoadVersions
from evagg_core.store.tables.market import OBSERVATIONS
from tests.pjm.made_up import at, export, fill, held, hours_of

TODAY = date(2026, 7, 15)  # a Wednesday
HOURS = hours_of("2026-07-15", "2026-07-15")
LOAD_FEEDS = {"hrl_load_metered", "load_frcstd_hist", "load_frcstd_7_day"}


def load_mw(hours):
    eastern = hours.tz_convert("America/New_York")
    return (120_000.0 + 1000 * eastern.day - 100 * (eastern.hour - 16) ** 2).to_numpy()


def with_tag(settings):
    site = settings.sites[0].model_copy(update={"tariff": "rate.json", "capacity_usd_kw_year": 110})
    return settings.model_copy(update={"sites": (site,)})


def seen(store, moment, day=TODAY):
    moment = at(moment) if isinstance(moment, str) else moment
    return Market(store, SiteSettings(), day, day).as_of(moment, day).system_load()


def on(summers_mw, day=TODAY):
    return summers_mw[day.year][summer_days(day.year).index(day)]


def metered_file(path, hours, mw, area="RTO"):
    return export(path, hours, nerc_region="RTO", zone=area, load_area=area, mw=mw, is_verified=False)


def forecast_file(path, issued_at, hours, mw, is_live=False):
    hour, issue, area = "forecast_hour_beginning", "evaluated_at", "RTO"
    if is_live:
        hour, issue, area = "forecast_datetime_beginning", "evaluated_at_datetime", "RTO_COMBINED"
    issues = pd.read_csv(export(path, pd.Series(issued_at, range(len(hours)))))
    starts = pd.read_csv(export(path, hours, forecast_area=area, forecast_load_mw=mw))
    named = [
        rows.rename(columns=lambda name, own=own: name.replace("datetime_beginning", own))
        for rows, own in ((issues, issue), (starts, hour))
    ]
    pd.concat(named, axis=1).to_csv(path, index=False)
    return path


@pytest.fixture
def summer(pjm):
    """Load from May's end, and an issue at 11:45 on each of July's days to the 15th."""
    for hours in (hours_of("2025-09-29", "2025-10-02"), hours_of("2026-05-30", "2026-07-16")):
        pjm.load_system(hours, load_mw(hours))
    for day in range(1, 16):
        hours = hours_of(f"2026-07-{day:02}", f"2026-07-{day + 1:02}")
        pjm.issue_forecast(at(f"2026-07-{day:02} 11:45"), hours, load_mw(hours) + day)
    return pjm


def test_a_backfill_asks_for_summer_load_only_if_a_site_has_a_tag(store, settings, summer):
    fill(summer, "2026-05-30", "2026-05-30")
    days = date(2026, 5, 30), date(2026, 7, 10)
    backfill(store, settings, ["PJM-RTO"], *days, summer.clock)
    assert not LOAD_FEEDS & {request.feed for request in summer.requests}
    prices = query("FROM market")
    summer.requests.clear()

    assert not backfill(store, with_tag(settings), [], *days, summer.clock).failures

    assert {(r.feed, r.status) for r in summer.requests} == {
        ("hrl_load_metered", 200),
        ("load_frcstd_hist", 200),
    }
    assert list(held(store, "system_load")["value"]) == list(load_mw(hours_of("2026-06-01", "2026-07-10")))
    day = date(2026, 7, 9)
    actual_mw = load_mw(hours_of(str(day), str(day)))
    assert np.isnan(on(seen(store, "2026-07-08 11:44").forecast_mw, day)).all()
    for moment, issue in (("2026-07-08 11:45", 8), ("2026-07-09 11:44", 8), ("2026-07-09 11:45", 9)):
        assert list(on(seen(store, moment).forecast_mw, day)) == list(actual_mw + issue)
    assert np.isnan(on(seen(store, "2026-07-12 11:59").metered_mw, day)).all()
    assert list(on(seen(store, "2026-07-12 12:00").metered_mw, day)) == list(actual_mw)
    pd.testing.assert_frame_equal(query("FROM market"), prices)


def test_a_refresh_brings_both_summers_and_then_each_new_issue(store, settings, summer):
    def run(moment, **options):
        summer.clock.set(at(moment))
        summer.requests.clear()
        assert not refresh(store, with_tag(settings), [], summer.clock, **options).failures
        return [request.feed for request in summer.requests]

    assert set(run("2026-07-14 16:00")) == LOAD_FEEDS
    known = seen(store, "2026-07-14 16:30")
    assert list(on(known.forecast_mw)) == list(load_mw(HOURS) + 14)
    assert len(five_peaks(known, 2025).hours_utc) == 2
    assert five_peaks(known, 2026).hours_utc[0] == at("2026-06-30 16:00")
    assert peak_chances(known, TODAY) is not None

    assert run("2026-07-15 12:15", intraday_only=True) == ["load_frcstd_7_day"]
    # It was issued at 11:45, but this store had it only when it asked.
    for moment, issue in (("2026-07-15 12:14", 14), ("2026-07-15 12:15", 15)):
        assert list(on(seen(store, moment).forecast_mw)) == list(load_mw(HOURS) + issue)
    assert run("2026-10-01 12:15", intraday_only=True) == []


def test_a_revised_load_is_known_from_when_it_came(store, settings, summer):
    hour = at("2026-07-06 16:00")
    summer.correct("hrl_load_metered", hour, at("2026-07-14 09:00"), {"load_area": "RTO"}, mw=155_000.0)
    for moment in ("2026-07-13 13:00", "2026-07-14 13:00"):
        summer.clock.set(at(moment))
        refresh(store, with_tag(settings), [], summer.clock)
    before, after = (five_peaks(seen(store, f"2026-07-14 {t}"), 2026) for t in ("12:59", "13:30"))
    assert (hour in before.hours_utc, after.hours_utc[0]) == (False, hour)


@pytest.mark.parametrize(("refused", "areas"), [(set(), ["RTO"]), ({"forecast_area"}, ["RTO", None])])
def test_past_forecasts_are_asked_for_one_area_unless_pjm_refuses(store, settings, summer, refused, areas):
    summer.refused_filters, day = refused, date(2026, 7, 9)
    assert not backfill(store, with_tag(settings), [], day, day, summer.clock).failures
    assert [r.query.get("forecast_area") for r in summer.requests if r.feed == "load_frcstd_hist"] == areas
    assert list(held(store, "system_load_forecast")["value"]) == list(
        load_mw(hours_of(str(day), str(day))) + 9
    )


def test_an_odd_row_costs_only_itself_and_a_refused_filter_is_replaced(store, settings, summer, caplog):
    def spoil(feed, items):
        if feed == "load_frcstd_hist":
            next(row for row in items if row["forecast_area"] == "RTO")["evaluated_at_utc"] = "soon"

    summer.on_rows, summer.refused_filters = spoil, {"forecast_hour_beginning_utc"}
    day = date(2026, 7, 9)
    assert not backfill(store, with_tag(settings), [], day, day, summer.clock).failures
    assert len(held(store, "system_load_forecast", with_superseded=True)) == 2 * 24 - 1
    assert "evaluated_at_utc is 'soon'" in caplog.text
    assert "forecast_hour_beginning_ept" in summer.requests[-1].query


def test_files_of_both_forecast_feeds_give_the_latest_issue_until_it_is_undone(store, tmp_path, evagg):
    files = [
        forecast_file(tmp_path / "a.csv", at("2026-07-15 09:45"), HOURS, 130_000),
        forecast_file(tmp_path / "b.csv", at("2026-07-15 09:15"), HOURS, 120_000, is_live=True),
        metered_file(tmp_path / "c.csv", HOURS, 125_000),
    ]
    imported = import_files(store, files)
    assert {each.source for each in imported} == LOAD_FEEDS
    assert [on(seen(store, f"2026-07-15 {t}").forecast_mw)[16] for t in ("09:30", "10:00")] == [120e3, 130e3]
    before = Market(store, SiteSettings(), TODAY, TODAY)
    contents = before.contents(), LoadVersions(store).contents(2026, 2026)

    evagg("import", "--undo", imported[0].origin.import_id)

    assert on(seen(store, END_OF_TIME).forecast_mw)[16] == 120_000
    after = Market(store, SiteSettings(), TODAY, TODAY)
    assert (after.contents() == contents[0], LoadVersions(store).contents(2026, 2026) == contents[1]) == (
        True,
        False,
    )


def test_a_bad_file_is_explained(store, tmp_path):
    for path, message in (
        (metered_file(tmp_path / "a.csv", HOURS, 5000, "PEPCO"), "no load for the whole system"),
        (metered_file(tmp_path / "b.csv", HOURS, 125e6), "row 2: system_load is"),
        (forecast_file(tmp_path / "c.csv", at("2026-06-15"), HOURS, 1e5), "row 2: it was issued over 8 days"),
    ):
        with pytest.raises(InputError, match=message):
            import_files(store, [path])


def test_later_loads_and_forecasts_change_no_earlier_chance(tmp_path):
    hours, cut = hours_of("2026-06-01", "2026-07-31"), at("2026-07-15 11:00")
    moments = [cut - ago * DAY for ago in (1, 0)] + [cut + HOUR, cut + 6 * DAY]
    usual_mw = np.tile(load_mw(HOURS), 61)

    def chances(factor):
        store = Store(tmp_path / str(factor))
        # By the cut, PJM has posted the load of the 11th, and that morning's first issue.
        metered_mw = usual_mw * np.where(hours >= at("2026-07-12"), factor, 1)
        files = [metered_file(tmp_path / "metered.csv", hours, metered_mw)]
        for clock in (5.75, 11.75):
            issues = hours.tz_convert("America/New_York").normalize().tz_convert("UTC") + clock * HOUR
            forecast_mw = usual_mw * np.where(issues > cut, factor, 1)
            files.append(forecast_file(tmp_path / f"{clock}.csv", issues, hours, forecast_mw))
        import_files(store, files)
        return [peak_chances(seen(store, moment), moment.date()) for moment in moments]

    plain, changed = chances(1), chances(1.2)
    assert all(each.any() for each in plain)
    assert [np.array_equal(*pair) for pair in zip(plain, changed, strict=True)] == [True, True, False, False]


def test_a_site_that_never_asks_reads_no_load(store, tmp_path, monkeypatch):
    import_files(store, [metered_file(tmp_path / "a.csv", HOURS, 125_000)])
    read, rows = store.read, []
    monkeypatch.setattr(store, "read", lambda *a, **k: rows.append(read(*a, **k)) or rows[-1])
    history = Market(store, SiteSettings(), TODAY, TODAY).as_of(END_OF_TIME, TODAY)
    assert sum(map(len, rows)) == 0
    assert on(history.system_load().metered_mw)[0] == 125_000


def test_real_files_give_the_published_peaks(shared, store):
    folder = shared / "data/load"
    import_files(store, sorted(folder.glob("hrl_load_metered*.csv")))
    assert len(store.read(OBSERVATIONS, at("2019-11-03"), at("2019-11-04"))) == 25
    for year, published in pd.read_csv(folder / "five-peaks.csv").groupby("year"):
        found = five_peaks(seen(store, END_OF_TIME, date(year, 6, 1)), year)
        hours = tuple(at(f"{row.day} {row.hour_ending - 1}:00") for row in published.itertuples())
        assert (found.hours_utc, found.is_final) == (hours, True)
