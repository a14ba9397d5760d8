"""Separate prices for up and down regulation."""

from evagg_core import query
from evagg_core.pjm.importing import import_files
from tests.pjm.made_up import at, export

HOUR = at("2026-12-15 10:00")


def test_the_plain_layout_reaches_the_market_view(store, tmp_path):
    path = export(tmp_path / "a.csv", [HOUR], rmccp_up=6, rmccp_down=3.5, rmpcp_down=0.25)
    assert import_files(store, [path])[0].source == "regulation_split"
    sql = "SELECT rmccp_up_usd_mw, rmccp_down_usd_mw, rmpcp_up_usd_mw, rmpcp_down_usd_mw FROM market"
    assert query(sql, store.root).fillna(-1).to_numpy().tolist() == [[6, 3.5, -1, 0.25]]


def test_a_year_of_stand_in_prices_imports_as_it_is(shared, store):
    prices, lmps = import_files(store, sorted((shared / "data/split").iterdir()))
    assert (prices.hours, prices.incomplete_hours) == (lmps.hours, 0)
    assert lmps.nodes == ("STAND-IN",)
