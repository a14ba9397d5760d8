"""Take the signal, stays, meters and awards from the inbox into the store, and set what is bad aside."""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from functools import cached_property
from itertools import groupby, islice
from pathlib import Path

import pandas as pd

from evagg_core.clock import local_day
from evagg_core.errors import EvaggError, InputError, StoreError
from evagg_core.files.unpack import unpacks_beyond
from evagg_core.live.inbox.building import copy_metered_building
from evagg_core.live.inbox.rejected import append_lines, set_aside, set_rows_aside, unusual_file
from evagg_core.live.inbox.report_files import Report, read_report
from evagg_core.live.inbox.report_rows import record_report
from evagg_core.live.inbox.screening import Background, site_ratings, unusual_readings
from evagg_core.live.outbox.messages import utc_text
from evagg_core.metering.checks import meter_faults, stay_faults
from evagg_core.pjm.downloads import read_download
from evagg_core.pjm.feeds import SIGNAL_HOURLY, SIGNAL_SAMPLED
from evagg_core.pjm.record import record_hours, record_samples
from evagg_core.settings import Settings
from evagg_core.store import Store
from evagg_core.store.schema import Table
from evagg_core.store.tables.market import OBSERVATIONS, SIGNAL_SAMPLES
from evagg_core.store.tables.reports import AWARDS, METERS
from evagg_core.store.tables.retail import BUILDING_LOADS
from evagg_core.store.tables.setup import OBSERVED_CARS
from evagg_core.text import digest, printable

_UNFINISHED = (".tmp", ".part", ".partial", ".filepart")
_QUIET_S = 2.0  # a file that changed more recently may still be growing
_CLOCK_SLACK = timedelta(minutes=5)
LARGEST_FILE_BYTES = 32 * 2**20  # unpacked; reading one takes about 15 times its size
_LARGE_BYTES = 2**20
_MOST_TRIES = 2
_SPLIT = "Split it into smaller files, and send those."
_CUT = (
    "does not end with a line break, so it may be half written. Send it again with one; "
    "write under a name ending in .tmp, and rename the file once it is whole."
)
_FILES_PER_WRITE = LARGEST_FILE_BYTES // _LARGE_BYTES
_LARGEST_AWARDS_BYTES = 2**16
_PACKED = (b"PK", b"\x1f\x8b")  # how a workbook or an archive starts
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

    @cached_property
    def is_large(self) -> bool:
        return self.is_unchanged and unpacks_beyond(self.path, _LARGE_BYTES)

    @property
    def tries(self) -> Path:
        return self.path.with_name(f".{digest(self.path.name, self.changed_ns)}.tries")


@dataclass(frozen=True)
class Inbox:
    """The folder where sites put their files. `settings` has every site, whichever a run is for."""

    store: Store
    settings: Settings
    now: Callable[[], datetime]
    is_replay: bool = False  # a replay may be given a whole day's files at its start

    @property
    def folder(self) -> Path:
        return self.settings.inbox

    def take(self, deadline: datetime | None = None) -> list[str]:
        """Store and delete good files, oldest first, until `deadline`. Return why others were set aside."""
        try:
            if not self.is_replay:
                self.folder.mkdir(parents=True, exist_ok=True)
            if not self._listing():
                return []
            with self.store.lock("inbox"):
                reasons: list[str] = []
                for number, files in enumerate(_batches(self._quiet_files())):
                    if number and deadline and self.now() >= deadline:
                        break
                    reasons += self._take_large(files[0]) if files[0].is_large else self._take_some(files)
                return list(map(printable, reasons))
        except OSError as error:
            raise EvaggError(
                f"Cannot clear the inbox {self.folder}: {error.strerror}. "
                "Free some space or mend the permissions."
            ) from error

    def has_awards(self) -> bool:
        """Say cheaply whether a file of awards may be waiting. They cannot wait for the next hourly run."""
        with suppress(OSError):
            small = (file.path for file in self._listing() if file.size_bytes < _LARGEST_AWARDS_BYTES)
            contents = (path.read_bytes().replace(b"\0", b"") for path in small)
            return any(each.startswith(_PACKED) or b"awarded" in each.lower() for each in contents)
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

    def _take_large(self, file: _File) -> list[str]:
        """Count the tries at a large file, as a run that is short of memory is killed without a word."""
        tries = file.tries.stat().st_size if file.tries.exists() else 0
        if tries >= _MOST_TRIES:
            reasons = self._refuse(
                file, f"{file.path} has ended {tries} runs, likely for want of memory. {_SPLIT}"
            )
        else:
            file.tries.write_bytes(bytes(tries + 1))
            try:
                reasons = list(self._take_some([file]))
            except (StoreError, OSError):
                file.tries.unlink()  # which is no fault of the file's
                raise
        file.tries.unlink()
        return reasons

    def _refuse(self, file: _File, reason: str) -> list[str]:
        if not file.is_unchanged:
            return []
        file.path.rename(set_aside(self.folder, file.path.name, reason))
        return [reason]

    def _take_some(self, files: list[_File]) -> Iterator[str]:
        """Take files in one write. Whatever a file does to the code, the others must get in."""
        try:
            yield from self._take_together(files)
        except (StoreError, OSError):
            raise  # which is no fault of the files'
        except Exception as error:
            if len(files) > 1:
                for file in files:
                    yield from self._take_some([file])
            elif isinstance(error, MemoryError):
                yield from self._refuse(
                    files[0], f"{files[0].path} needs more memory than there is. {_SPLIT}"
                )
            else:
                yield from self._refuse(files[0], f"{files[0].path} is unreadable: {error!r}.")

    def _take_together(self, files: list[_File]) -> Iterator[str]:
        taken = []
        for file in files:
            try:
                found, report = self._read(file.path)
            except InputError as error:
                yield from self._refuse(file, str(error))
            except OSError as error:
                yield from self._refuse(file, f"{file.path} is unreadable: {error!r}.")
            else:
                if file.is_unchanged:
                    taken.append((file, found, report))
        failures = {}
        for table in (*_TIMES, OBSERVED_CARS, METERS, AWARDS):  # stays say what their meters can read
            parts = [rows for _, found, _ in taken for kind, rows in found if kind is table]
            try:
                if parts and table in _TIMES:
                    self._record_signal(table, pd.concat(parts, ignore_index=True))
                elif parts:
                    self._record_reports(table, [own for *_, own in taken if own and own.table is table])
            except StoreError as error:  # its files wait, and the other kinds get in
                failures[table] = error
        # A run killed before this point reads the files again, which changes nothing.
        for file, found, report in taken:
            if file.is_unchanged and not any(table in failures for table, _ in found):
                if report and report.sheet.reasons:
                    yield set_rows_aside(file.path, report.sheet, report.is_cut)
                file.path.unlink(missing_ok=True)
        for failure in failures.values():
            raise failure

    def _read(self, path: Path) -> tuple[_Tables, Report | None]:
        if unpacks_beyond(path, LARGEST_FILE_BYTES):
            raise InputError(
                f"{path} holds over {LARGEST_FILE_BYTES // 2**20} MiB, the inbox's limit. {_SPLIT}"
            )
        is_cut = _may_be_cut(path)
        latest = None if self.is_replay else self.now() + _CLOCK_SLACK
        sites = [site.name for site in self.settings.sites]
        report = read_report(path, sites, latest, list(self.settings.pools))
        if report:
            if is_cut:
                report = report.less_last_row(f"it {_CUT}")
            if report.sheet.reasons and not report.sheet.is_usable.any():
                raise InputError("\n".join(report.sheet.reasons.values()))
            return [(report.table, report.rows)] if len(report.rows) else [], report
        if is_cut:
            raise InputError(f"{path} {_CUT}")
        tables = []
        for download in read_download(path):
            if (kind := _SIGNALS.get(download.source)) is None:
                raise InputError(f"{path} is {download.source}, not a site's. Use `evagg import` for prices.")
            if download.rows.empty:
                continue
            last = download.rows[_TIMES[kind]].max()
            if latest and last > latest:
                raise InputError(
                    f"{path} reports {utc_text(last)}, which has not come yet. "
                    "Check the sender's clock and time zone."
                )
            tables.append((kind, download.rows))
        return tables, None

    def _record_reports(self, table: Table, reports: list[Report]) -> None:
        """Store the rows that can be true. The others are noted in their own files' sheets."""
        rows, now = pd.concat([each.rows for each in reports], keys=range(len(reports))), self.now()
        if table is AWARDS:
            record_report(self.store, table, rows.reset_index(drop=True), now)
            return
        store = self.store.skipping_damage([METERS, OBSERVED_CARS, BUILDING_LOADS])
        for site in self.settings.sites:
            if (own := rows[rows["site"] == site.name]).empty:
                continue
            if table is OBSERVED_CARS:
                faults = stay_faults(own, site_ratings(site))
                record_report(self.store, table, _less_faults(own, faults, reports), now)
                continue
            known = Background.read(store, site, own, now)
            own = _less_faults(own, meter_faults(own, known.ratings, known.building_kw), reports)
            if len(own):
                notes = unusual_readings(store, site.name, known, own)
                append_lines(unusual_file(self.folder, site.name, local_day(now)), notes)
                record_report(store, table, own, now)
                copy_metered_building(store, site, own)

    def _record_signal(self, table: Table, rows: pd.DataFrame) -> None:
        now = self.now()
        if table is SIGNAL_SAMPLES:
            rows = rows.drop_duplicates("time_utc", keep="last").sort_values("time_utc", ignore_index=True)
            record_samples(self.store, rows, now, now, is_synthetic=False)
        else:
            rows = rows.drop_duplicates(["series", "hour_utc"], keep="last")
            record_hours(self.store, rows.assign(known_at=now, is_synthetic=False), now)


def _less_faults(rows: pd.DataFrame, faults: pd.Series, reports: list[Report]) -> pd.DataFrame:
    """Return the rows that may be stored. Each is indexed by its report's number, and its place there."""
    is_refused = faults != ""
    for number, own in faults[is_refused].groupby(level=0):
        is_refused.loc[own.index] = reports[number].refuse_unconfirmed(own.droplevel(0))
    return rows[~is_refused].reset_index(drop=True)


def _batches(files: list[_File]) -> Iterator[list[_File]]:
    """Group small files, and give each large one a batch alone. One that has ended a run goes last."""
    in_order = sorted(files, key=lambda file: file.tries.exists())
    for is_large, run in groupby(in_order, lambda file: file.is_large):
        while batch := list(islice(run, 1 if is_large else _FILES_PER_WRITE)):
            yield batch


def _may_be_cut(path: Path) -> bool:
    """Say whether a CSV lacks its last line break. One that is cut inside a number still parses."""
    content = path.read_bytes()
    if content.startswith((*_PACKED, b"PAR1")):
        return False
    bare = content.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")  # whatever its encoding
    return bool(bare) and not bare.startswith((b"{", b"[")) and not bare.endswith((b"\n", b"\r"))
