"""What the inbox leaves for a person: rows that it set aside, and notes of unusual ones that it stored."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import date
from itertools import count
from pathlib import Path

import pandas as pd

from evagg_core.disk import write_atomically
from evagg_core.files import Sheet
from evagg_core.store.layout import safe_name
from evagg_core.text import one_line

REJECTED = "rejected"
_REASON_SUFFIX = ".reason.txt"


def set_aside(inbox: Path, name: str, reason: str) -> Path:
    """Write the reason, and return a free name beside it."""
    aside, reason = inbox / REJECTED, reason.replace(name, one_line(name))
    aside.mkdir(exist_ok=True)
    name = name.encode(errors="replace")[-200:].decode(errors="ignore")  # leaves room for a suffix
    names = (aside / (f"{number}-{name}" if number > 1 else name) for number in count(1))
    target = next(free for free in names if not free.exists())
    write_atomically(_reason_file(target), reason.encode(errors="replace").decode() + "\n")
    return target


def set_rows_aside(path: Path, sheet: Sheet, is_cut: bool) -> str:
    """Keep the bad rows of an inbox file to mend and send again, or all of a file that may yet grow."""
    reasons = [one_line(reason) for reason in sheet.reasons.values()]
    name = path.name if is_cut or path.suffix == ".csv" else f"{path.name}.csv"
    target = set_aside(path.parent, name, "\n".join([*reasons, "The file's other rows were stored."]))
    if is_cut:
        path.rename(target)
    else:
        bad = sheet.where(~sheet.is_usable)
        cells = pd.DataFrame({at: bad.texts(at) for at in range(len(bad.headings))})
        write_atomically(target, cells.to_csv(index=False, header=bad.headings))
    return f"{len(reasons)} row(s) were set aside. {reasons[0]}"


def unusual_file(inbox: Path, site: str, day: date) -> Path:
    """Return the file that lists the unusual readings that came from a site on a day."""
    return inbox / "unusual" / f"{day}-{safe_name(site)}.txt"


def rejected_files(inbox: Path) -> list[Path]:
    """Return the files that are set aside, the latest last."""
    paths = (path for path in (inbox / REJECTED).glob("[!.]*") if not path.name.endswith(_REASON_SUFFIX))
    return sorted(paths, key=_set_aside_ns)


def first_reason(rejected: Path) -> str:
    """Return why a file, or the first of its rows, was set aside."""
    with suppress(OSError), _reason_file(rejected).open(errors="replace") as file:
        return file.readline().strip()
    return f"{rejected} has no reason beside it."


def append_lines(path: Path, lines: Sequence[str]) -> None:
    if lines:
        path.parent.mkdir(exist_ok=True)
        with path.open("a", encoding="utf-8") as file:
            file.writelines(f"{one_line(line)}\n" for line in lines)


def read_lines(path: Path) -> list[str]:
    with suppress(OSError):
        return path.read_text("utf-8", "replace").splitlines()
    return []


def _set_aside_ns(rejected: Path) -> int:
    with suppress(OSError):
        return _reason_file(rejected).stat().st_mtime_ns
    return 0


def _reason_file(rejected: Path) -> Path:
    return rejected.with_name(rejected.name + _REASON_SUFFIX)
