"""The options that say how to read a data file, and how to match it to a model."""

from typing import Annotated, Any

from typer import Argument, Option

from compartmentc.cli import options
from compartmentc.cli.groups import Group

DataFile = Annotated[str, Argument(metavar="DATA", help="A CSV, TSV or Excel file.")]


def _reading(
    encoding: options.Encoding = None,
    decimal: options.Decimal = None,
    dates: options.Dates = None,
    weeks: options.Weeks = None,
    sheet: options.SheetName = None,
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


def _matching(
    *,
    free: Annotated[
        list[str] | None, Option(metavar="A,B", help="Estimate these, not the model's fit line.")
    ] = None,
    column: Annotated[
        list[str] | None,
        Option(metavar="X=NAME", help="Read the observed X from the column NAME. Repeatable."),
    ] = None,
    time_column: options.TimeColumn = None,
    where: Annotated[
        list[str] | None,
        Option(metavar="COLUMN=VALUE", help="Keep only the rows with this value. Repeatable."),
    ] = None,
    settings: options.Settings = None,
    scenario: options.Scenario = None,
    reading: Reading,
) -> dict[str, Any]:
    return {
        "params": options.params_of(settings),
        "scenario": scenario,
        "free": options.joined(free),
        "columns": options.pairs("--column", column, "cases=confirmed"),
        "time_column": time_column,
        "where": options.pairs("--where", where, "region=north"),
        **reading,
    }


# Keyword arguments for `model.fit` and its like.
Matching = Annotated[dict[str, Any], Group(_matching)]
