"""Importing a month of signal against merely reading its RegD sheet, and memory as files are added."""

import statistics
import subprocess
import sys
import tempfile
from datetime import date, time, timedelta
from functools import partial
from pathlib import Path

import numpy as np
import xlsxwriter
from python_calamine import CalamineWorkbook

from benchmarks.harness import ROOT, Result, seconds
from evagg_core.pjm.importing import import_files
from evagg_core.store import Store
from evagg_core.store.tables.market import SIGNAL_SAMPLES

_DAYS, _ROWS = 31, 43_200
_ROUNDS = 5
_PEAK_MEMORY = """
import sys
from pathlib import Path
from evagg_core.pjm.importing import Store, import_files
import_files(Store(Path(sys.argv[1])), [Path(name) for name in sys.argv[2:]])
print(next(line.split()[1] for line in open("/proc/self/status") if line.startswith("VmHWM")))
"""


def run() -> list[Result]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        path = write_workbook(folder / "07 2020.xlsx")
        reads_s, imports_s = [], []
        for number in range(_ROUNDS):
            store = Store(folder / f"store-{number}")
            reads_s.append(
                seconds(lambda: CalamineWorkbook.from_path(path).get_sheet_by_name("Dynamic").to_python())
            )
            imports_s.append(seconds(partial(import_files, store, [path])))
        if len(store.read(SIGNAL_SAMPLES, columns=["value"])) != _DAYS * _ROWS:
            raise AssertionError("the import lost samples")
        what = "import a month's signal workbook / python-calamine reading its RegD sheet"
        results = [Result(what, statistics.median(imports_s), statistics.median(reads_s), "s", at_most=2)]
        if sys.platform == "linux":
            twelve, two = (_peak_mb(folder / f"peak-{count}", [path] * count) for count in (12, 2))
            results.append(Result("peak memory importing 12 workbooks / 2", twelve, two, "MB", at_most=1.25))
        return results


def write_workbook(path: Path) -> Path:
    """Write a made-up July in PJM's layout: both signals, a column a day, and a last row at midnight."""
    random = np.random.default_rng(0)
    with xlsxwriter.Workbook(path, {"constant_memory": True}) as book:
        day_format, time_format = (book.add_format({"num_format": text}) for text in ("m/d/yyyy", "h:mm:ss"))
        for tab in ("Traditional", "Dynamic"):
            sheet = book.add_worksheet(tab)
            sheet.write_row(0, 1, [date(2020, 7, 1) + timedelta(days) for days in range(_DAYS)], day_format)
            values = np.sin(random.normal(0, 0.03, (_ROWS + 1, _DAYS)).cumsum(axis=0)).round(6)
            for row, second in enumerate(range(0, 86_401, 2)):
                sheet.write_datetime(
                    row + 1, 0, time(second // 3600 % 24, second // 60 % 60, second % 60), time_format
                )
                sheet.write_row(row + 1, 1, values[row].tolist())
    return path


def _peak_mb(store: Path, paths: list[Path]) -> float:
    command = [sys.executable, "-c", _PEAK_MEMORY, str(store), *map(str, paths)]
    return int(subprocess.run(command, capture_output=True, check=True, cwd=ROOT).stdout) / 1024
