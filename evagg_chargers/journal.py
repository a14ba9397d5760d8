"""The gateway's own memory, in SQLite: its records, and the rows that wait to go to the inbox."""

import asyncio
import json
import sqlite3
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

JOURNAL_NAME = "journal.sqlite"
KEEP_DAYS = 90
_MOST_UNREAD = 10_000
_SCHEMA = """
PRAGMA journal_mode = WAL;
PRAGMA synchronous = FULL;
CREATE TABLE IF NOT EXISTS records (
    kind TEXT, key TEXT, body TEXT, expires_at REAL, PRIMARY KEY (kind, key)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS waiting (id INTEGER PRIMARY KEY AUTOINCREMENT, kind TEXT, cells TEXT);
CREATE TABLE IF NOT EXISTS unread (id INTEGER PRIMARY KEY, time_utc TEXT, charger TEXT, message TEXT);
"""


class Journal:
    """Changes gather in one transaction until `commit`. All the gateway's times are Unix seconds."""

    def __init__(self, path: Path, is_read_only: bool = False) -> None:
        if is_read_only:  # which is safe beside a running gateway
            self._db = sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True)
            return
        path.touch(mode=0o600)
        self._db = sqlite3.connect(path)
        self._db.executescript(_SCHEMA)

    def get(self, kind: str, key: str) -> Any:
        row = self._db.execute("SELECT body FROM records WHERE kind = ? AND key = ?", (kind, key)).fetchone()
        return json.loads(row[0]) if row else None

    def records(self, kind: str) -> dict[str, Any]:
        rows = self._db.execute("SELECT key, body FROM records WHERE kind = ?", (kind,))
        return {key: json.loads(body) for key, body in rows}

    def put(self, kind: str, key: str, body: object, used_at: float | None = None) -> None:
        """A record with `used_at` is forgotten `KEEP_DAYS` later."""
        expires_at = used_at and used_at + KEEP_DAYS * 86_400
        self._db.execute(
            "REPLACE INTO records VALUES (?, ?, ?, ?)", (kind, key, json.dumps(body), expires_at)
        )

    def forget_old(self, now: float) -> None:
        self._db.execute("DELETE FROM records WHERE expires_at < ?", (now,))

    def keep_unread(self, time_utc: str, charger: str, message: str) -> None:
        added = self._db.execute("INSERT INTO unread VALUES (NULL, ?, ?, ?)", (time_utc, charger, message))
        self._db.execute("DELETE FROM unread WHERE id <= ? - ?", (added.lastrowid, _MOST_UNREAD))

    def queue(self, kind: str, *cells: object) -> None:
        self._db.execute("INSERT INTO waiting VALUES (NULL, ?, ?)", (kind, json.dumps(cells)))

    def waiting(self, kind: str, most: int) -> list[tuple[int, str]]:
        query = "SELECT id, cells FROM waiting WHERE kind = ? ORDER BY id LIMIT ?"
        return self._db.execute(query, (kind, most)).fetchall()

    def is_waiting(self, row_id: int) -> bool:
        return bool(self._db.execute("SELECT 1 FROM waiting WHERE id = ?", (row_id,)).fetchone())

    def release(self, kind: str, last_id: int) -> None:
        self._db.execute("DELETE FROM waiting WHERE kind = ? AND id <= ?", (kind, last_id))

    def commit(self) -> None:
        try:
            self._db.commit()
        except sqlite3.Error:
            self._db.close()  # or the next commit would succeed, with these changes rolled back
            raise

    async def committed(self) -> None:
        """Commit after the other messages that have come, so that they share one wait for the disk."""
        await asyncio.sleep(0)
        self.commit()

    def copy_to(self, path: Path) -> None:
        """Copy one moment of it. A copy of its file would lack what is still in SQLite's write-ahead log."""
        with TemporaryDirectory(dir=path.parent) as folder:
            draft = Path(folder, path.name)
            draft.touch(mode=0o600)
            with closing(sqlite3.connect(draft)) as copy:
                self._db.backup(copy)
            draft.replace(path)

    def close(self) -> None:
        self._db.close()
