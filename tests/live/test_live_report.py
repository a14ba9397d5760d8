"""The report of a live site: the model against the meter, and what rests on neither meter nor award."""

import pytest

from evagg_core.report import write_report
from tests.live.reports import award, bid, reading, report, settle, six_cars
from tests.report.browser import Report, chromium


def test_the_page_sets_the_model_against_the_meter_and_flags_the_rest(world, tmp_path):
    report(world, "08:10", six_cars())
    first_mw, second_mw = (bid(world, time)["regulation_mw"] for time in ("08:15", "09:15"))
    report(world, "09:20", [award("09:00", "10:00", first_mw / 2)])
    report(world, "09:25", [reading("08:00", energy_kwh=500), reading("09:00", energy_kwh=610)])
    settle(world, "11:15")
    write_report(world.store, [], tmp_path / "live.html")
    with chromium() as browser:
        page = Report(browser, tmp_path / "live.html")
        assert page.table("meters") == [
            {
                "Site": "default",
                "Metered hours": "1 of 3",
                "Model": "126.3 kWh",  # six cars, each 20 kWh at 95%
                "Meter": "110.0 kWh",
                "Hourly gaps": "16.3 kWh",
                "Offered": f"{first_mw + second_mw:.2f} MW-h",
                "Awarded": f"{first_mw / 2 + second_mw:.2f} MW-h",
                "Of that, assumed": f"{second_mw:.2f} MW-h",
            }
        ]
        assert "not on meters alone: 2." in page.flags
        assert "scored from the model, and not from a meter: 2." in page.flags
        assert "taken as cleared: 1." in page.flags
        assert page.chart("day-meter") == {"Meter": {8: 110}, "Model": {8: 126.32}}
        assert page.chart("day-bids")["Awarded, where less"] == {9: pytest.approx(first_mw / 2)}
        assert not page.troubles
