"""Take signal telemetry and observed cars from the inbox into the store, and set bad files aside."""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import count
from pathlib import Path

import pandas as pd

from evagg_core.errors import EvaggError, InputError
from evagg_core.files import grids, read_table
from evagg_core.files.text import PADDING, encoding_of
from evagg_core.files.unpack import members
from evagg_core.live.car_reports import REQUIRED_COLUMNS, read_reports
from evagg_core.live.messages import utc_text
from evagg_core.pjm.downloads import read_download
from evagg_core.pjm.feeds import SIGNAL_HOURLY, SIGNAL_SAMPLED
from evagg_core.pjm.record import record_hours, record_samples
from evagg_core.store import Store
from evagg_core.store.journal import write_atomically
from evagg_core.store.tables.setup import OBSERVED_CARS

REJECTED = "rejected"
REASON_SUFFIX = ".reason.txt"

_UNFINISHED = (".tmp", ".part", ".partial", ".filepart")
_QUIET_S = 2.0  # a file that changed more recently may still be growing
_CLOCK_SLACK = timedelta(minutes=5)
_FILES_PER_WRITE = 100
_CARS = OBSERVED_CARS.name
_Tables = list[tuple[str, pd.DataFrame]]


@dataclass(frozen=True)
class _File:
    changed_ns: int
    path: Path
    size_bytes: int

    @classmethod
    def at(cls, path: Path) -> "_File | None":
        try:
            facts = path.stat()
        except FileNotFoundError:
            return None
        return cls(facts.st_mtime_ns, path, facts.st_size)

    @property
    def is_unchanged(self) -> bool:
        return self == _File.at(self.path)


@dataclass(frozen=True)
class Inbox:
    store: Store
    folder: Path
    sites: Sequence[str]
    now: Callable[[], datetime]
    is_replay: bool = False  # a replay may be given a whole day's files at its start

    def take(self, deadline: datetime | None = None) -> list[str]:
        """Store and delete good files, oldest first, until `deadline`. Return why others were set aside."""
        try:
            if not self.is_replay:
                self.folder.mkdir(parents=True, exist_ok=True)
            if not self._listing():
                return []
            with self.store.lock("inbox"):
                files, reasons = self._quiet_files(), []
                for first in range(0, len(files), _FILES_PER_WRITE):
                    if first and deadline and self.now() >= deadline:
                        break
                    reasons += self._take_some(files[first : first + _FILES_PER_WRITE])
                return reasons
        except OSError as error:
            raise EvaggError(
                f"Cannot clear the inbox {self.folder}: {error.strerror}. "
                "Free some space or mend the permissions."
            ) from error

    def _listing(self) -> list[_File]:
        names = os.listdir(self.folder) if self.folder.exists() else []  # noqa: PTH208
        paths = [
            self.folder / n for n in names if not n.startswith((".", "~$")) and not n.endswith(_UNFINISHED)
        ]
        files = filter(None, map(_File.at, filter(Path.is_file, paths)))
        return sorted(files, key=lambda file: (file.changed_ns, file.path))

    def _quiet_files(self) -> list[_File]:
        files = self._listing()
        if files and (age_s := time.time() - files[-1].changed_ns / 1e9) < _QUIET_S:
            time.sleep(min(_QUIET_S, _QUIET_S - age_s))
        return [file for file in files if file.is_unchanged]

    def _take_some(self, files: list[_File]) -> list[str]:
        tables: dict[str, list[pd.DataFrame]] = defaultdict(list)
        taken, reasons = [], []
        for file in files:
            try:
                found = self._read(file.path)
            except Exception as error:  # whatever a file does to its reader, the files after it must get in
                reason = (
                    str(error) if isinstance(error, InputError) else f"{file.path} is unreadable: {error!r}."
                )
                if file.is_unchanged:
                    self._set_aside(file.path, reason)
                    reasons.append(reason)
                continue
            if file.is_unchanged:
                taken.append(file)
                for kind, rows in found:
                    tables[kind].append(rows)
        for kind, parts in tables.items():
            self._record(kind, pd.concat(parts, ignore_index=True))
        # A run killed before this point reads the files again, which changes nothing.
        for file in taken:
            if file.is_unchanged:
                file.path.unlink()
        return reasons

    def _read(self, path: Path) -> _Tables:
        _refuse_cut_short(path)
        if any("vehicle_id" in grid.likely_header(REQUIRED_COLUMNS) for grid in grids(path)):
            tables = [(_CARS, read_reports(read_table(path, REQUIRED_COLUMNS), self.sites))]
        else:
            tables = [(download.source, download.rows) for download in read_download(path)]
        times = {_CARS: "arrival_utc", SIGNAL_SAMPLED.name: "time_utc", SIGNAL_HOURLY.name: "hour_utc"}
        for kind, rows in tables:
            if kind not in times:
                raise InputError(f"{path} is {kind}, not telemetry or cars. Use `evagg import` for prices.")
            if (
                not self.is_replay
                and len(rows)
                and (last := rows[times[kind]].max()) > self.now() + _CLOCK_SLACK
            ):
                raise InputError(
                    f"{path} reports {utc_text(last)}, which has not come yet. "
                    "Check the sender's clock and time zone."
                )
        return [(kind, rows) for kind, rows in tables if len(rows)]

    def _record(self, kind: str, rows: pd.DataFrame) -> None:
        now = self.now()
        if kind == _CARS:
            rows = rows.drop_duplicates(list(OBSERVED_CARS.key), keep="last")
            self.store.write({OBSERVED_CARS: rows.assign(known_at=now)})
        elif kind == SIGNAL_SAMPLED.name:
            rows = rows.drop_duplicates("time_utc", keep="last").sort_values("time_utc", ignore_index=True)
            record_samples(self.store, rows, now, now, is_synthetic=False)
        else:
            rows = rows.drop_duplicates(["series", "hour_utc"], keep="last")
            record_hours(self.store, rows.assign(known_at=now, is_synthetic=False), now)

    def _set_aside(self, path: Path, reason: str) -> None:
        aside = self.folder / REJECTED
        aside.mkdir(exist_ok=True)
        name = path.name.encode(errors="replace")[-200:].decode(errors="ignore")  # leaves room for a suffix
        names = (aside / (f"{number}-{name}" if number > 1 else name) for number in count(1))
        target = next(free for free in names if not free.exists())
        write_atomically(
            aside / (target.name + REASON_SUFFIX), reason.encode(errors="replace").decode() + "\n"
        )
        path.rename(target)


def rejected_files(folder: Path) -> list[Path]:
    paths = (folder / REJECTED).glob("[!.]*")
    return sorted(path for path in paths if not path.name.endswith(REASON_SUFFIX))


def _refuse_cut_short(path: Path) -> None:
    """A CSV cut inside its last number still parses, so only the line break shows that it is whole."""
    for member in members(path):
        if (
            member.name == str(path)
            and not (member.is_workbook or member.is_parquet)
            and member.content[:2] != b"\x1f\x8b"
        ):
            text = member.content.decode(encoding_of(member.content), "replace")
            if not text.lstrip(PADDING).startswith(("{", "[")) and not text.endswith(("\n", "\r")):
                raise InputError(
                    f"{path} does not end with a line break, so it may be half written. Send it again; "
                    "write under a name ending in .tmp, and rename the file once it is whole."
                )
