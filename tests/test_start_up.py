"""A command loads only the libraries that it uses."""

import subprocess
import sys

from tests.live.served import own_variables

COMMANDS = """
import sys
from evagg_cli.main import app

for command in sys.argv[1:]:
    app(command.split(), standalone_mode=False)
slow = ("cvxpy", "highspy", "prefect", "scipy.signal", "scipy.stats", "statsmodels")
print("Loaded:", *(name for name in slow if name in sys.modules))
"""


def slow_libraries(*commands):
    command = [sys.executable, "-c", COMMANDS, *commands]
    done = subprocess.run(command, env=own_variables(), capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.rpartition("Loaded:")[2].split()


def test_runs_pause_and_status_load_no_solver_and_no_statsmodels():
    assert slow_libraries("runs", "pause", "status") == []
