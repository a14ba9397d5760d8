import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.chargers.rig import configure, inbox_rows

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    if not shutil.which("npm"):
        pytest.skip("needs Node and npm")
    folder = shutil.copytree(Path(__file__).parent / "independent", tmp_path_factory.mktemp("npm") / "client")
    subprocess.run(["npm", "install", "--ignore-scripts", "--no-audit", "--no-fund"], cwd=folder, check=True)
    return folder / "charge.js"


def test_ocpp_rpc_in_strict_mode_completes_a_charge_and_accepts_our_profiles(client, evagg, version):
    configure(import_limit_kw=6.1)
    key = evagg("chargers", "add", "CP1", "--ports", "2").stdout.strip()
    command = [sys.executable, "-m", "evagg_cli", "chargers", "serve", "--port", "0"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as served:
        try:
            port = served.stdout.readline().rpartition(":")[2].partition("/")[0]
            said = subprocess.check_output(["node", client, port, "CP1", key, f"ocpp{version}"], timeout=90)
        finally:
            served.terminate()
    told = json.loads(said)
    assert told["faults"] == []
    schedules = [each["chargingSchedule"] for each in told["profiles"]]
    periods = [(each if version == "1.6" else each[0])["chargingSchedulePeriod"][0] for each in schedules]
    assert [period["limit"] for period in periods][:3] == [
        12.7,
        0,
        25.4,
    ]  # the default, a hold, and the car's
    assert inbox_rows("meters")["energy_kwh"].iloc[-1] == 2.5
    assert inbox_rows("stays")["left_utc"].notna().iloc[-1]
