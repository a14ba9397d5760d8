"""Read one file of a table, and tell a damaged one from a sound one."""

from collections.abc import Sequence
from datetime import UTC, datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from evagg_core.errors import DamagedFileError, StoreError
from evagg_core.store.schema import Table

SET_ASIDE = "_set_aside"  # Parquet readers pass over a name that starts with an underscore
STAMP = "%Y%m%dT%H%M%S.%fZ"


def read_file(table: Table, path: Path, columns: Sequence[str] | None = None) -> pa.Table:
    """With no columns at all, only the footer is read. Raises FileNotFoundError if the file has gone."""
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            if file.schema_arrow != table.schema:
                raise DamagedFileError(path, f"its columns are not those of {table.name}")
            return file.read(columns, use_threads=False)
    except FileNotFoundError:
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if isinstance(error, MemoryError | PermissionError):  # which say nothing about the file's contents
            raise StoreError(f"Cannot read {path}: {error}. Mend the permissions or free memory.") from error
        raise DamagedFileError(path, str(error).splitlines()[0].rstrip(". ")) from error


def aside_folder(root: Path, cause: str) -> Path:
    """Name a new folder for what is taken out of the tables."""
    return root / SET_ASIDE / f"{datetime.now(UTC):{STAMP}}-{cause}"
