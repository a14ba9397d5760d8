from pathlib import Path

import pytest

from evagg_core.stays.fleet_file import read_fleet
from tests.fleet.made_up import FLEET


@pytest.fixture
def build(evagg):
    """Write a log and build from it. Return the fleet, and what the command said."""

    def run(*lines, flags=(), path="log.csv"):
        if lines:
            Path(path).write_text("\n".join(lines))
        result = evagg("fleet", path, "-o", FLEET, *flags)
        assert result.returncode == 0, result.stderr
        return read_fleet(FLEET), " ".join(result.stderr.split())

    return run
