"""The data that a method is given."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

from compartmentc.api.arguments import PathLike
from compartmentc.api.data import locate_data, read_options
from compartmentc.api.remarks import announce
from compartmentc.tables import Table, read_table

if TYPE_CHECKING:
    import pandas

Data: TypeAlias = "PathLike | pandas.DataFrame"


def table_of(data: Data, reading: Mapping[str, Any]) -> Table:
    """A file, a bundled table or a DataFrame. `reading` holds the options of `read_data`."""
    table = read_table(locate_data(data), read_options(reading))
    announce(table.notes)
    return table
