"""Read the tables that people have: CSV, JSON, Parquet or workbooks, packed or not, however saved."""

from evagg_core.files.columns import read_table
from evagg_core.files.grid import Grid, grids, sheet_of_records
from evagg_core.files.moments import AmbiguousDatesError
from evagg_core.files.sheet import Sheet, column_name

__all__ = ["AmbiguousDatesError", "Grid", "Sheet", "column_name", "grids", "read_table", "sheet_of_records"]
