"""The one reader of users' data files. What it cannot be sure of, it refuses."""

from compartmentc.tables.grid import ReadOptions
from compartmentc.tables.reading import read_table
from compartmentc.tables.table import Table
from compartmentc.tables.times import Times

__all__ = ["ReadOptions", "Table", "Times", "read_table"]
