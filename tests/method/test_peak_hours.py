"""The chance of a peak hour, on made-up summers."""

from datetime import date

import numpy as np
import pytest
from scipy.stats import norm

from evagg_core.clock import local_time
from evagg_core.forecast import peak_hours
from evagg_core.forecast.peak_hours import five_peaks, is_eligible, peak_chances
from evagg_core.market.history import SystemLoad, summer_days

DAYS = summer_days(2019)
LAST = date(2019, 9, 30)  # a Monday
SHAPE = 1 - 0.004 * (np.arange(24) - 16) ** 2 * (np.arange(24) > 8) - 0.3 * (np.arange(24) <= 8)


def summer(peaks_mw, usual_mw=np.nan):
    """Days that peak from 16:00, each at its value in `peaks_mw` or else the usual."""
    return np.outer([peaks_mw.get(day, usual_mw) for day in DAYS], SHAPE)


def known(metered, forecast):
    return SystemLoad({2019: metered}, {2019: forecast})


def test_the_five_are_of_five_working_days():
    days = [date(2019, 7, day) for day in (1, 2, 3, 5, 8)]
    off = {date(2019, 7, 4): 160e3, date(2019, 7, 6): 160e3, date(2019, 9, 2): 160e3}
    metered = summer(dict(zip(days, (141e3, 145e3, 143e3, 144e3, 142e3), strict=True)) | off, 100e3)
    metered[DAYS.index(days[0]), 18] = 150e3

    found = five_peaks(known(metered, None), 2019)

    assert found.hours_utc == (local_time(days[0], 18), *(local_time(days[at], 16) for at in (1, 3, 2, 4)))
    assert (found.loads_mw, found.is_final) == ((150e3, 145e3, 144e3, 143e3, 142e3), True)
    metered[DAYS.index(LAST), 15:] = np.nan
    assert not five_peaks(known(metered, None), 2019).is_final
    assert five_peaks(known(summer({days[0]: 1e5}), None), 2019).hours_utc == (local_time(days[0], 16),)
    assert five_peaks(SystemLoad(), 2019) == peak_hours.FivePeaks((), (), False)


@pytest.mark.parametrize("day", ["2019-05-31", "2019-07-04", "2019-07-06", "2019-09-02", "2019-10-01"])
def test_other_days_have_no_chance(day):
    assert list(peak_chances(SystemLoad(), date.fromisoformat(day))) == [0] * 24


def test_an_eligible_day_needs_a_forecast_of_its_afternoon():
    forecast = summer({LAST: 150e3})
    forecast[-1, :12] = np.nan
    assert peak_chances(known(None, forecast), LAST)[:12].sum() == 0
    forecast[-1, 15:] = np.nan
    assert peak_chances(known(None, forecast), LAST) is None
    assert peak_chances(SystemLoad(), LAST) is None


@pytest.mark.parametrize("deviations", [-4, -1, 0, 1, 4])
def test_on_the_last_day_only_the_forecasts_error_is_left(deviations):
    metered = summer({LAST: np.nan}, 140e3)
    forecast_mw = 140e3 / (1 - deviations * peak_hours._FORECAST_ERROR)
    chances = peak_chances(known(metered, summer({LAST: forecast_mw})), LAST)
    assert chances.sum() == pytest.approx(norm.cdf(deviations), abs=0.06)
    assert chances.argmax() == 16 or not chances.any()


def test_forecasts_that_have_run_high_are_believed_less():
    metered = summer({LAST: np.nan}, 140e3)
    fair, high = (
        peak_chances(known(metered, summer({LAST: 143e3}, mw)), LAST).sum() for mw in (140e3, 146e3)
    )
    assert high < 0.5 < fair


def test_days_that_are_not_yet_metered_count_by_their_forecasts():
    week = dict.fromkeys(DAYS[-8:-3], 150e3)
    metered = summer(dict.fromkeys(DAYS[-8:], np.nan), 120e3)
    mild, hot = (summer(days | {LAST: 135e3}) for days in (dict.fromkeys(week, 110e3), week))
    assert peak_chances(known(metered, mild), LAST).sum() > 0.99
    assert peak_chances(known(metered, hot), LAST).sum() < 0.01


def test_with_nothing_on_file_a_day_is_an_ordinary_one_and_last_summer_tells_more():
    day = date(2019, 7, 17)
    forecast = {2019: summer({day: 150e3})}
    alone, after_mild, after_hot = (
        peak_chances(SystemLoad(last, forecast), day).sum()
        for last in ({}, {2018: summer({}, 105e3)}, {2018: summer({}, 160e3)})
    )
    assert after_hot < alone < 0.3
    assert after_mild > 0.9


def test_over_many_summers_five_hours_are_expected_in_each():
    """The weather here is not the estimate's own: its season is a sine, and it has its own spread."""
    rng, expected, found = np.random.default_rng(1), np.zeros(2), np.zeros(2)

    def draw():
        weather = np.convolve(rng.standard_normal(len(DAYS) + 3), np.ones(4) / 2, "valid")
        return np.outer(1e5 * (1 + 0.3 * np.sin(np.pi * np.arange(len(DAYS)) / 122) + 0.1 * weather), SHAPE)

    for _ in range(12):
        last, metered = draw(), draw()
        forecast = metered * (1 + 0.02 * rng.standard_normal((len(DAYS), 1)))
        fifth_mw = five_peaks(known(metered, None), 2019).loads_mw[-1]
        for at in np.flatnonzero([*map(is_eligible, DAYS)]):
            ago = at - np.arange(len(DAYS))[:, None]
            seen = SystemLoad(
                {2018: last, 2019: np.where(ago > 2, metered, np.nan)},
                {2019: np.where(ago >= 0, forecast, np.nan)},
            )
            chance = peak_chances(seen, DAYS[at]).sum()
            expected[int(chance > 0.5)] += chance
            found[int(chance > 0.5)] += metered[at].max() >= fifth_mw
    assert found.sum() == 60
    assert expected == pytest.approx(found, rel=0.35)
