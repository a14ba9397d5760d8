"""Read one file of a table, and tell a damaged one from a sound one."""

from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, date, datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from evagg_core.errors import DamagedFileError, StoreError
from evagg_core.store.schema import Table

SET_ASIDE = "_set_aside"  # Parquet readers pass over a name that starts with an underscore
STAMP = "%Y%m%dT%H%M%S.%fZ"


def read_file(
    table: Table, path: Path, columns: Sequence[str] | None = None, span: tuple[date, date] | None = None
) -> pa.Table:
    """With no columns at all, only the footer is read. Raises FileNotFoundError if the file has gone.

    Groups of rows whose period column lies wholly outside `span` may be left out.
    """
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            if file.schema_arrow == table.schema:
                return file.read_row_groups(_groups(table, file, span), columns, use_threads=False)
            if [(field.name, field.type) for field in file.schema_arrow] not in table.earlier_fields:
                raise DamagedFileError(path, f"its columns are not those of {table.name}")
            rows = table.upgrade(file.read(use_threads=False))
            return rows if columns is None else rows.select(columns)
    except FileNotFoundError:
        raise
    except (pa.ArrowException, OSError, UnicodeError) as error:
        if isinstance(error, MemoryError | PermissionError):  # which say nothing about the file's contents
            raise StoreError(f"Cannot read {path}: {error}. Mend the permissions or free memory.") from error
        raise DamagedFileError(path, str(error).splitlines()[0].rstrip(". ")) from error


def is_outdated(table: Table, path: Path | str) -> bool:
    """Say whether a readable file lacks columns that were added since it was written."""
    if table.earlier_fields:
        with suppress(pa.ArrowException, OSError):
            return [(field.name, field.type) for field in pq.read_schema(path)] in table.earlier_fields
    return False


def _groups(table: Table, file: pq.ParquetFile, span: tuple[date, date] | None) -> list[int]:
    groups = list(range(file.num_row_groups))
    if span is None or table.period is None or len(groups) < 2:
        return groups
    at = table.schema.get_field_index(table.period[1])
    bounds = [file.metadata.row_group(group).column(at).statistics for group in groups]
    return [group for group, of in enumerate(bounds) if not of or (of.max >= span[0] and of.min < span[1])]


def aside_folder(root: Path, cause: str) -> Path:
    """Name a new folder for what is taken out of the tables."""
    return root / SET_ASIDE / f"{datetime.now(UTC):{STAMP}}-{cause}"
