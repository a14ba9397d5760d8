import pyarrow as pa

from evagg_core.store.tables.decisions import BIDS, PLANS


def test_an_earlier_format_s_words_become_findings():
    def upgraded(table, name, **rows):
        return next(each for each in table.columns if each.name == name).before(pa.table(rows))

    notes = [
        "",
        "rmccp is a stand-in; little history, so the profit range is a rough one; no car is expected",
    ]
    assert upgraded(PLANS, "findings", notes=notes) == ["", "little_history no_car"]
    reasons = ["paused", "cars are due, and none has been reported", "prices are 130 hours old"]
    assert upgraded(BIDS, "finding", reason=reasons) == ["paused", "no_stays", ""]
