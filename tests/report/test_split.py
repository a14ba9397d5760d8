"""The report of a run whose directions are offered apart."""

from pathlib import Path

import pytest

from evagg_core import write_report
from evagg_core.clock import DAY, local_time
from evagg_core.store.tables.decisions import BIDS
from tests.report.browser import Report, chromium
from tests.support import TUESDAY, backtest, fleet_file, load_market, load_split, made_up_market, site


@pytest.mark.slow
def test_a_split_day_shows_each_direction(store):
    load_market(store, made_up_market(TUESDAY - 10 * DAY, TUESDAY))
    load_split(store, local_time(TUESDAY), 24, rmccp_up=30, rmccp_down=6)
    backtest(store, TUESDAY, TUESDAY, site(fleet=fleet_file(), fixed_reward_usd=0))
    write_report("split.html", store=store.root)
    bids = store.read(BIDS)
    with chromium() as browser:
        report = Report(browser, Path("split.html").absolute())
        for way in ("up", "down"):
            shown = report.chart("day-bids")[f"Regulation {way}"]
            assert list(shown.values()) == pytest.approx(list(bids[f"regulation_{way}_mw"]))
        assert set(report.chart("day-pay")["Actual"].values()) == {36}
        assert not report.troubles
