"""Move waiting rows from the journal to evagg's inbox, each exactly once."""

import csv
import io
import json
import secrets
from datetime import UTC, datetime
from pathlib import Path

from evagg_chargers.journal import Journal
from evagg_core.disk import sync_folder, write_durably

_HEADERS = {
    "stays": "site,vehicle_id,arrival_utc,departure_utc,wanted_kwh,power_kw,discharge_kw,"
    "left_utc,reported_utc,driver_id,basis,is_paid,charger_id",
    "meters": "site,vehicle_id,time_utc,energy_kwh,power_kw,soc_pct,offered_kw",
    "signal": "time_utc,value",
}
_ROWS_PER_FILE = 10_000


def utc_text(moment: float, timespec: str = "seconds") -> str:
    return datetime.fromtimestamp(moment, UTC).isoformat(timespec=timespec).replace("+00:00", "Z")


def deliver(journal: Journal, inbox: Path) -> None:
    """Write a draft, drop its rows from the journal, then rename it. What a kill left is mended first."""
    inbox.mkdir(parents=True, exist_ok=True)
    journal.commit()
    for draft in inbox.glob("ocpp-[0-9]*-*.csv.tmp"):
        if journal.is_waiting(int(draft.name.split("-")[1])):
            draft.unlink()
        else:
            draft.rename(draft.with_suffix(""))
    for kind, header in _HEADERS.items():
        if rows := journal.waiting(kind, _ROWS_PER_FILE):
            text = io.StringIO()
            # A row may leave out its last columns, as those that an earlier release queued do.
            lines, width = (json.loads(cells) for _, cells in rows), header.count(",") + 1
            csv.writer(text, lineterminator="\n").writerows(
                line + [None] * (width - len(line)) for line in lines
            )
            draft = inbox / f"ocpp-{rows[0][0]:012d}-{kind}-{secrets.token_hex(4)}.csv.tmp"
            write_durably(draft, f"{header}\n{text.getvalue()}")
            sync_folder(inbox)
            journal.release(kind, rows[-1][0])
            journal.commit()
            draft.rename(draft.with_suffix(""))
