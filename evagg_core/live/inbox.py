"""Take the signal, stays, meters and awards from the inbox into the store, and set what is bad aside."""

import os
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import count
from pathlib import Path

import pandas as pd

from evagg_core.errors import EvaggError, InputError, StoreError
from evagg_core.files import Sheet
from evagg_core.files.text import PADDING, encoding_of
from evagg_core.files.unpack import members
from evagg_core.live.messages import utc_text
from evagg_core.live.report_files import Report, read_report
from evagg_core.live.report_rows import record_report
from evagg_core.pjm.downloads import read_download
from evagg_core.pjm.feeds import SIGNAL_HOURLY, SIGNAL_SAMPLED
from evagg_core.pjm.record import record_hours, record_samples
from evagg_core.store import Store
from evagg_core.store.journal import write_atomically
from evagg_core.store.schema import Table
from evagg_core.store.tables.market import OBSERVATIONS, SIGNAL_SAMPLES
from evagg_core.store.tables.reports import METERS

REJECTED = "rejected"
REASON_SUFFIX = ".reason.txt"

_UNFINISHED = (".tmp", ".part", ".partial", ".filepart")
_QUIET_S = 2.0  # a file that changed more recently may still be growing
_CLOCK_SLACK = timedelta(minutes=5)
_FILES_PER_WRITE = 100
_LARGEST_AWARDS_BYTES = 2**16
_SIGNALS = {SIGNAL_SAMPLED.name: SIGNAL_SAMPLES, SIGNAL_HOURLY.name: OBSERVATIONS}
_TIMES = {SIGNAL_SAMPLES: "time_utc", OBSERVATIONS: "hour_utc"}
_Tables = list[tuple[Table, pd.DataFrame]]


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
    pools: Sequence[str] = ()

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

    def has_awards(self) -> bool:
        """Say cheaply whether a file of awards may be waiting. They cannot wait for the next hourly run."""
        with suppress(OSError):
            small = (file.path for file in self._listing() if file.size_bytes < _LARGEST_AWARDS_BYTES)
            return any(b"awarded" in path.read_bytes().replace(b"\0", b"").lower() for path in small)
        return False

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
        tables: dict[Table, list[pd.DataFrame]] = defaultdict(list)
        taken, reasons = [], []
        for file in files:
            try:
                found, report = self._read(file.path)
            except Exception as error:  # whatever a file does to its reader, the files after it must get in
                reason = (
                    str(error) if isinstance(error, InputError) else f"{file.path} is unreadable: {error!r}."
                )
                if file.is_unchanged:
                    file.path.rename(self._set_aside(file.path.name, reason))
                    reasons.append(reason)
                continue
            if file.is_unchanged:
                taken.append((file, {table for table, _ in found}, report))
                for table, rows in found:
                    tables[table].append(rows)
        failures = {}
        for table, parts in tables.items():
            try:
                self._record(table, pd.concat(parts, ignore_index=True))
            except StoreError as error:  # its files wait, and the other kinds get in
                failures[table] = error
        # A run killed before this point reads the files again, which changes nothing.
        for file, kinds, report in taken:
            if file.is_unchanged and not kinds & failures.keys():
                if report and report.sheet.reasons:
                    reasons.append(self._set_rows_aside(file.path, report.sheet))
                file.path.unlink()
        for failure in failures.values():
            raise failure
        return reasons

    def _read(self, path: Path) -> tuple[_Tables, Report | None]:
        _refuse_cut_short(path)
        latest = None if self.is_replay else self.now() + _CLOCK_SLACK
        if report := read_report(path, self.sites, latest, self.pools):
            if report.sheet.reasons and not report.sheet.is_usable.any():
                raise InputError("\n".join(report.sheet.reasons.values()))
            return [(report.table, report.rows)] * bool(len(report.rows)), report
        tables = []
        for download in read_download(path):
            if (kind := _SIGNALS.get(download.source)) is None:
                raise InputError(f"{path} is {download.source}, not a site's. Use `evagg import` for prices.")
            if latest and len(download.rows) and (last := download.rows[_TIMES[kind]].max()) > latest:
                raise InputError(
                    f"{path} reports {utc_text(last)}, which has not come yet. "
                    "Check the sender's clock and time zone."
                )
            tables += [(kind, download.rows)] * bool(len(download.rows))
        return tables, None

    def _record(self, table: Table, rows: pd.DataFrame) -> None:
        now = self.now()
        if table is SIGNAL_SAMPLES:
            rows = rows.drop_duplicates("time_utc", keep="last").sort_values("time_utc", ignore_index=True)
            record_samples(self.store, rows, now, now, is_synthetic=False)
        elif table is OBSERVATIONS:
            rows = rows.drop_duplicates(["series", "hour_utc"], keep="last")
            record_hours(self.store, rows.assign(known_at=now, is_synthetic=False), now)
        else:
            record_report(self.store.skipping_damage([METERS]), table, rows, now)

    def _set_rows_aside(self, path: Path, sheet: Sheet) -> str:
        """Keep the bad rows as a file to mend and send again."""
        bad = sheet.where(~sheet.is_usable)
        cells = pd.DataFrame({at: bad.texts(at) for at in range(len(bad.headings))})
        reasons = list(sheet.reasons.values())
        name = path.name if path.suffix == ".csv" else f"{path.name}.csv"
        target = self._set_aside(name, "\n".join([*reasons, "The file's other rows were stored."]))
        write_atomically(target, cells.to_csv(index=False, header=bad.headings))
        return f"{len(reasons)} row(s) were set aside. {reasons[0]}"

    def _set_aside(self, name: str, reason: str) -> Path:
        """Write the reason, and return a free name beside it."""
        aside = self.folder / REJECTED
        aside.mkdir(exist_ok=True)
        name = name.encode(errors="replace")[-200:].decode(errors="ignore")  # leaves room for a suffix
        names = (aside / (f"{number}-{name}" if number > 1 else name) for number in count(1))
        target = next(free for free in names if not free.exists())
        write_atomically(
            aside / (target.name + REASON_SUFFIX), reason.encode(errors="replace").decode() + "\n"
        )
        return target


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
