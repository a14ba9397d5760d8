"""`evagg demo` against the last release's, in the CPU time of all their processes.

Each runs as it does after a new install: with its bytecode compiled, and an empty PREFECT_HOME.
"""

import compileall
import ctypes
import os
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.harness import EVAGG, ROOT, Result, SkippedError

_LAST_RELEASE = "bb2720e"
_PACKAGES = ("evagg_chargers", "evagg_cli", "evagg_core", "flows", "tasks")
_PR_SET_CHILD_SUBREAPER = 36


def run() -> list[Result]:
    if sys.platform != "linux":
        raise SkippedError("needs Linux, to count processes that outlive their parent")
    with TemporaryDirectory() as folder:
        old, new, archive = (Path(folder, name) for name in ("old", "new", "old.tar"))
        command = ["git", "archive", "--output", str(archive), _LAST_RELEASE, *_PACKAGES]
        if not shutil.which("git") or subprocess.run(command, cwd=ROOT, capture_output=True).returncode:
            raise SkippedError(f"needs git, and the commit {_LAST_RELEASE}")
        shutil.unpack_archive(archive, old)
        for package in _PACKAGES:
            shutil.copytree(ROOT / package, new / package)
        new_s, old_s = _demo_s(new), _demo_s(old)
    what = "`evagg demo`, in CPU time of all processes: this release / the last"
    return [Result(what, new_s, old_s, "s", at_most=0.5)]


def _demo_s(code: Path) -> float:
    compileall.compile_dir(code, quiet=1)
    own = {name: value for name, value in os.environ.items() if not name.startswith(("EVAGG_", "PREFECT_"))}
    own |= {"PYTHONPATH": f"{code}{os.pathsep}{ROOT}", "PREFECT_HOME": str(code / "prefect-home")}
    command = [sys.executable, "-m", "benchmarks.demo", *EVAGG, "demo"]
    done = subprocess.run(command, cwd=code, env=own, capture_output=True, text=True)
    if done.returncode:
        raise AssertionError(done.stderr)
    return float(done.stdout.split()[-1])


def _all_processes_s(command: list[str]) -> float:
    """A process is counted only once it is waited for, so this one adopts those that their parents leave."""
    if ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0):
        raise OSError("Cannot adopt orphaned processes.")
    subprocess.run(command, check=True)
    with suppress(ChildProcessError):
        while True:
            os.wait()
    times = os.times()
    return times.children_user + times.children_system


if __name__ == "__main__":
    print(_all_processes_s(sys.argv[1:]))
