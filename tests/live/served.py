"""`evagg serve` in a process of its own, on a running clock that the test can move forward."""

import os
import re
import signal
import socket
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

import requests

_LONGEST_WAIT_S = 400
EVAGG = str(Path(sys.executable).with_name("evagg"))


class ShiftedClock:
    def __init__(self, moment):
        self._file = Path("clock-shift").absolute()
        self.set(moment)
        paths = [str(Path(__file__).parent / "shifted"), os.environ.get("PYTHONPATH")]
        self.variables = {
            "PYTHONPATH": os.pathsep.join(filter(None, paths)),
            "CLOCK_SHIFT_FILE": str(self._file),
        }

    def set(self, moment):
        self._shift_s = moment.timestamp() - time.time()
        (draft := self._file.with_suffix(".tmp")).write_text(str(self._shift_s))
        draft.replace(self._file)

    def now(self):
        return datetime.fromtimestamp(time.time() + self._shift_s, UTC)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


def is_listening(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class Served:
    def __init__(self, process, port, log):
        self.process, self.port, self.log = process, port, log
        self.url = f"http://127.0.0.1:{port}"

    @property
    def password_file(self):
        return Path(re.search("its password is in (.+)", self.log.read_text())[1])

    @property
    def password(self):
        return self.password_file.read_text().strip()

    def ask(self, kind, password, **headers):
        auth = password and tuple(password.split(":"))
        return requests.post(f"{self.url}/api/{kind}/filter", json={}, auth=auth, headers=headers, timeout=60)

    def read(self, kind):
        reply = self.ask(kind, self.password)
        reply.raise_for_status()
        return reply.json()

    def wait_until(self, is_done, may_have_ended=False):
        end_s = time.monotonic() + _LONGEST_WAIT_S
        while not is_done():
            assert may_have_ended or self.process.poll() is None, self.log.read_text()
            assert time.monotonic() < end_s, self.log.read_text()
            time.sleep(0.5)

    def wait_for_runs(self, *names):
        """Return these runs, once they have all completed."""

        def ended():
            runs = [run for run in self.read("flow_runs") if run["end_time"]]
            assert {run["state_type"] for run in runs} <= {"COMPLETED"}, self.log.read_text()
            return [run for run in runs if run["name"].startswith(names)]

        self.wait_until(lambda: len(ended()) >= len(names))
        return ended()

    def stop(self):
        self.process.terminate()
        return self.process.wait(_LONGEST_WAIT_S)


def write_shadowing_modules():
    """Fill the working folder with a user's own files, named like our modules and like libraries."""
    Path("flows").mkdir(exist_ok=True)
    for name in ("tasks", "flows/__init__", "flows/hourly", "pandas", "uvicorn", "random", "signal"):
        Path(f"{name}.py").write_text(f"raise SystemExit('The user\\'s own {name}.py was imported.')")


def own_variables():
    variables = {name: value for name, value in os.environ.items() if name != "PREFECT_API_URL"}
    return variables | {"PREFECT_HOME": str(Path("prefect").absolute())}


@contextmanager
def serving(clock, api_url=None):
    port, log = free_port(), Path("serve.log").absolute()
    variables = own_variables() | {"PREFECT_RUNNER_POLL_FREQUENCY": "1"}
    variables |= {"PREFECT_API_URL": api_url} if api_url else {}
    command = [EVAGG, "serve", "--port", str(port)]
    with log.open("w") as output:
        process = subprocess.Popen(
            command, env=variables | clock.variables, stdout=output, stderr=output, start_new_session=True
        )
    try:
        served = Served(process, port, log)
        served.wait_until(lambda: "is serving" in log.read_text())
        yield served
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
