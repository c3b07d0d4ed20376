"""The options that say how to read a data file, and how to match it to a model."""

from typing import Annotated, Any

from typer import Argument, Option

from compartmentc.cli import options
from compartmentc.cli.groups import Group

DataFile = Annotated[str, Argument(metavar="DATA", help="A CSV, TSV or Excel file.")]

_DETECTED = "Detected if left out."
Encoding = Annotated[
    str | None, Option(metavar="NAME", help=f"The data's encoding, such as cp1251. {_DETECTED}")
]
Decimal = Annotated[
    str | None, Option(metavar="MARK", help=f"The decimal mark, '.' or ','. {_DETECTED}")
]
Dates = Annotated[
    str | None, Option(metavar="ORDER", help=f"The order in dates: dmy, mdy or ymd. {_DETECTED}")
]
Weeks = Annotated[
    str | None, Option(metavar="RULE", help=f"How weeks are numbered: iso or mmwr. {_DETECTED}")
]
SheetName = Annotated[str | None, Option(metavar="NAME", help="The sheet of an Excel workbook.")]
TimeColumn = Annotated[
    str | None,
    Option(metavar="NAME", help="The column of times. YEAR+WEEK joins two columns."),
]
Dated = Annotated[
    str | None,
    Option(
        metavar="start|end",
        help="Whether a row bears the first or the last day of its period. "
        "Detected from a header such as week_start.",
    ),
]

Where = Annotated[
    list[str] | None,
    Option(metavar="COLUMN=VALUE", help="Keep only the rows with this value. Repeatable."),
]
CountColumn = Annotated[
    str | None, Option(metavar="NAME", help="The column with the number of people in each row.")
]
Grid = Annotated[
    list[str] | None,
    Option(
        metavar="NAME=LOW:HIGH:STEP",
        help="Try every combination of these values, as in beta=0.1:1:0.01. "
        "A whole number in place of the step is a count. Repeat it for each estimate.",
    ),
]


def where_of(entries: list[str] | None) -> dict[str, str] | None:
    return options.pairs("--where", entries, "region=north")


def grid_of(entries: list[str] | None) -> dict[str, str] | None:
    return options.pairs("--grid", entries, "beta=0.1:1:0.01")


def _reading(
    encoding: Encoding = None,
    decimal: Decimal = None,
    dates: Dates = None,
    weeks: Weeks = None,
    sheet: SheetName = None,
) -> dict[str, Any]:
    return {
        "encoding": encoding,
        "decimal": decimal,
        "dates": dates,
        "weeks": weeks,
        "sheet": sheet,
    }


# Keyword arguments for a call that reads a data file.
Reading = Annotated[dict[str, Any], Group(_reading)]


def _timed_reading(
    *, time_column: TimeColumn = None, dated: Dated = None, reading: Reading
) -> dict[str, Any]:
    return {"time_column": time_column, "dated": dated, **reading}


# The same, where the rows have times.
TimedReading = Annotated[dict[str, Any], Group(_timed_reading)]


def _matching(
    *,
    free: Annotated[
        list[str] | None, Option(metavar="A,B", help="Estimate these, not the model's fit line.")
    ] = None,
    column: Annotated[
        list[str] | None,
        Option(metavar="X=NAME", help="Read the observed X from the column NAME. Repeatable."),
    ] = None,
    where: Where = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    reading: TimedReading,
) -> dict[str, Any]:
    return {
        "params": options.params_of(settings),
        "scenario": scenario,
        "free": options.joined(free),
        "column": options.pairs("--column", column, "cases=confirmed"),
        "where": where_of(where),
        **reading,
    }


# Keyword arguments for `model.fit` and its like.
Matching = Annotated[dict[str, Any], Group(_matching)]
