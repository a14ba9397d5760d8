"""A stream with new columns. Ten cars take 160 kWh, for $2 a kWh less a fee of 50 cents, and save $35."""

import re
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from evagg_core.bidding.coefficients import Terms
from evagg_core.day import site
from evagg_core.settings.parts import parts_of
from evagg_core.value.columns import TOTALS, Item, Total
from evagg_core.value.stream import Booking, ValueStream


class Grant(ValueStream):
    def terms(self, outlook):
        return Terms()

    def settle(self, delivery):
        kwh = 1000 * delivery.each("metered_mwh")
        return Booking({"grant_usd": 2 * kwh, "state_share_usd": kwh, "fee_usd": kwh / 2}, saved_usd=35)


def main(tariff, fleet):
    TOTALS.append(
        Total(
            "grants_usd", "Grants", "", (Item("grant_usd", ""), Item("state_share_usd", "", is_summed=False))
        )
    )
    TOTALS.append(Total("fees_usd", "Fees", "", (Item("fee_usd", ""),), is_cost=True))
    site.STREAMS["grant"] = Grant
    site.parts_of = lambda *given: replace(parts := parts_of(*given), streams=(*parts.streams, "grant"))

    from evagg_core import query, run_backtest
    from evagg_core.report.page import write_report
    from evagg_core.store import Store

    summary = run_backtest("2018-06-05", "2018-06-05", tariff=tariff, fleet=fleet, regulation=False)
    expected = {"grants_usd": 320, "fees_usd": 80, "credit_usd": 320, "profit_usd": 240, "value_usd": 275}
    assert query(f"SELECT {', '.join(expected)} FROM days").iloc[0].to_dict() == pytest.approx(expected)
    assert query("SELECT sum(state_share_usd) FROM settlements").iloc[0, 0] == pytest.approx(160)
    assert {name: summary[name] for name in expected} == pytest.approx(expected)
    write_report(Store(Path("parquet_store")), [], Path("report.html"))
    table = Path("report.html").read_text().partition('id="gains"')[2].partition("</table>")[0]
    rows = [re.findall("<t[hd][ >].*?([^>]*)</t[hd]>", row) for row in table.split("<tbody>")]
    shown = dict(zip(*rows, strict=True))
    assert [shown[name] for name in ("Other", "Grants", "Fees", "Gain")] == ["$35", "$320", "$80", "$275"]


if __name__ == "__main__":
    main(*sys.argv[1:])
