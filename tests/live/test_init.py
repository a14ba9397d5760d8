"""`evagg init`, the settings of live operation, and the pages that list them."""

import re
from pathlib import Path
from typing import get_args

import pytest

from evagg_core.live.health.problems import Name
from evagg_core.settings import Settings, Site, load_settings
from evagg_core.settings.reference import settings_page
from tests.conftest import ROOT
from tests.data_miner import KEY
from tests.live.world import SECRET


def test_help_groups_the_commands_and_cuts_none_short(evagg):
    printed = evagg("--help").stdout
    groups = dict(re.findall(r"(?m)^(\w.*):\n((?: .*\n)+)", printed))
    assert re.findall(r"(?m)^  (\S+)", groups["For data engineers"]) == [
        "ingest",
        "import",
        "query",
        "export",
    ]
    assert "  chargers " in groups["For operators"]
    assert "..." not in "".join(groups.values())


def test_init_writes_a_few_true_settings_and_points_to_the_rest(evagg):
    defaults = load_settings()
    assert evagg("init").returncode == 0
    assert load_settings() == defaults
    text = Path("evagg.toml").read_text()
    assert len(text.splitlines()) <= 20
    assert "evagg init --all" in text
    Path("evagg.toml").write_text(re.sub(r"(?m)^#(?=\w)", "", text))
    (site,) = load_settings().sites
    assert (site.tariff.name, site.regulation, site.import_limit_kw) == ("rate.json", False, 150)


def test_init_all_lists_every_setting_at_its_default(evagg):
    defaults = load_settings()
    settings, _, sites = evagg("init", "--all").stdout.partition("#[[sites]]")
    assert not Path("evagg.toml").exists()
    listed = re.findall(r"^#?(\w+) =", settings, re.MULTILINE)
    assert sorted(listed) == sorted({*Settings.model_fields, *Site.model_fields} - {"sites", "name", "fault"})
    Path("evagg.toml").write_text(re.sub(r"^#(\w+ = .)", r"\1", settings, flags=re.MULTILINE))
    assert load_settings() == defaults
    Path("evagg.toml").write_text("[[sites]]" + sites.replace("#", ""))
    assert [site.name for site in load_settings().sites] == ["north", "south"]


def test_init_leaves_an_existing_file_alone(evagg):
    Path("evagg.toml").write_text("# mine\n")
    result = evagg("init")
    assert (result.returncode, Path("evagg.toml").read_text()) == (2, "# mine\n")
    assert "exists" in result.stderr


@pytest.mark.parametrize(
    ("command", "variables", "cause"),
    [
        ("serve", {}, "PJM_API_KEY is not set"),
        ("serve", {"PJM_API_KEY": KEY, "EVAGG_RULES": "paper"}, "cannot run live"),
        ("serve", {"PJM_API_KEY": KEY, "EVAGG_FLEET": "absent.csv"}, "absent.csv"),
        ("plan", {"EVAGG_RULES": "paper"}, "cannot run live"),
        ("hour", {"EVAGG_RULES": "paper"}, "cannot run live"),
        ("hour", {"EVAGG_POLICY": "hindsight"}, "`evagg backtest` only"),
        ("status", {"EVAGG_WEBHOOK_URL": f"ftp://127.0.0.1/{SECRET}"}, "webhook_url"),
        ("status", {"EVAGG_INBOX": "parquet_store"}, "a folder of its own"),
    ],
)
def test_settings_that_cannot_run_live_exit_2(evagg, monkeypatch, tmp_path, command, variables, cause):
    for name, value in variables.items():
        monkeypatch.setenv(name, value)
    result = evagg(command)
    assert result.returncode == 2
    assert cause in result.stderr
    assert SECRET not in result.stderr
    assert not list(tmp_path.iterdir())


def test_the_settings_page_is_current():
    cure = "run `python -m evagg_core.settings.reference > docs/settings.md`"
    assert (ROOT / "docs" / "settings.md").read_text(encoding="utf-8") == settings_page(), cure


def test_the_runbook_has_a_row_for_each_problem():
    alerts = (ROOT / "docs" / "runbook.md").read_text().partition("\n## Alerts")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (`.*?`) \|", alerts, re.MULTILINE)
    assert sorted(re.findall(r"`(\w+)`", " ".join(rows))) == sorted(get_args(Name))
