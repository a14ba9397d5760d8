"""The examples in the last release's manual still run, on made-up files."""

import re
import shlex
from datetime import date
from pathlib import Path

import pytest

from evagg_core import query
from evagg_core.clock import working_days
from evagg_core.market.synthetic import write_downloads
from tests.retail import DEAR_AFTERNOON, rate_file
from tests.sql.stocked import stocked_store
from tests.support import FIXTURES, load_market, made_up_market

PAGE = (FIXTURES / "released-examples.md").read_text()
SCRIPTS = dict(re.findall(r"## (.+)\n\n```sh\n([^`]*)```", PAGE))


def blocks(language):
    found = re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)
    assert found
    return found


@pytest.mark.slow
@pytest.mark.parametrize("user", SCRIPTS)
def test_the_commands(user, evagg, prefect_server):
    write_downloads(made_up_market(), Path("downloads"), "PJM-RTO")
    rate_file(energy_usd_kwh=(0.1, 0.3), schedule=DEAR_AFTERNOON).rename("time-of-use.json")
    Path("flat.json").write_text(rate_file().read_text())
    days = working_days(date(2018, 3, 1), date(2018, 3, 20))
    rows = (f"{day} 08:00,{day} 17:00,12,{card}\n" for day in days for card in range(4))
    Path("sessions.csv").write_text("Start Date,End Date,Energy (kWh),Card\n" + "".join(rows))
    for line in SCRIPTS[user].replace("\\\n", "").splitlines():
        _, *words = shlex.split(line.partition(" > ")[0], comments=True)
        arguments = [each for word in words for each in (Path().glob(word) if "/*" in word else [word])]
        done = evagg(*arguments)
        assert done.returncode == 0, (line, done.stderr)


@pytest.mark.slow
def test_the_python(store):
    load_market(store, made_up_market(), "PJM-RTO")
    backtest, *readers = blocks("python")
    exec(backtest, {})
    credit_usd = query("SELECT sum(capability_credit_usd) AS usd FROM settlements")["usd"].item()
    for code in readers:
        exec(code, names := {})
        assert names["credits"].to_dict() == {"week": pytest.approx(credit_usd)}


@pytest.mark.slow
def test_the_sql(tmp_path_factory):
    store = stocked_store(tmp_path_factory.getbasetemp())
    assert [sql for sql in blocks("sql") if query(sql, store.root).empty] == []
