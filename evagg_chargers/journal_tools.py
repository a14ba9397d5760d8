"""What an operator can do with the journal while the gateway has it open."""

import sqlite3
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from evagg_chargers.journal import JOURNAL_NAME, Journal
from evagg_chargers.lot.drivers import DriverRecords
from evagg_core.errors import EvaggError, InputError
from evagg_core.output import replacing


def back_up(folder: Path, copy: Path) -> None:
    own_files = {(folder / f"{JOURNAL_NAME}{ending}").resolve() for ending in ("", "-wal", "-shm")}
    if copy.is_dir() or copy.resolve() in own_files:
        raise InputError(f"{copy} is a folder, or the journal itself. Name another file.")
    with _opened(folder) as journal, replacing(copy, "a copy of a gateway's journal", _is_journal):
        journal.copy_to(copy)


def _is_journal(path: Path) -> bool:
    try:
        # Opened as immutable, someone else's database gets no lock and no files beside it.
        with closing(sqlite3.connect(f"{path.absolute().as_uri()}?immutable=1", uri=True)) as database:
            database.execute("SELECT kind, key, body FROM records LIMIT 0")
    except sqlite3.Error:
        return False
    return True


def cards_by_id(folder: Path, path: Path) -> dict[str, str]:
    """Return each card in a table's `card` column, under the id that the gateway gives its driver."""
    from evagg_core.files import read_table  # which brings pandas

    cards = read_table(path, ["card"]).texts("card")
    with _opened(folder) as journal:
        drivers = DriverRecords(journal)
        return {drivers.hashed(card): card for card in cards if card}


def card_hasher(folder: Path) -> Callable[[str], str]:
    """Return what gives a card the gateway's id for it. A gateway that has never run gets its key now."""
    if not (folder / JOURNAL_NAME).exists():
        with suppress(OSError), closing(Journal(folder / JOURNAL_NAME)) as journal:
            DriverRecords(journal)
            journal.commit()
    with _opened(folder) as journal:
        return DriverRecords(journal).hashed


@contextmanager
def _opened(folder: Path) -> Iterator[Journal]:
    path = folder / JOURNAL_NAME
    try:
        if not path.exists():
            raise InputError(f"There is no journal at {path}. Set chargers to the gateway's folder.")
        with closing(Journal(path, is_read_only=True)) as journal:
            yield journal
    except (OSError, sqlite3.Error) as error:
        raise EvaggError(
            f"Cannot read or copy {path}: {error}. Run this as the gateway's user, with room on the disk."
        ) from None
