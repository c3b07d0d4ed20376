"""The arguments and options that name a model, its values, and what to report of a run."""

import functools
import inspect
import re
import typing
from collections.abc import Callable
from typing import Annotated, Any

from typer import Argument, Option

import compartmentc as cc
from compartmentc.arguments import name_list
from compartmentc.diagnostics import refuse

# MERGED
# Options that several commands take together, declared once.

Command = Callable[..., Any]


class Group:
    """`name: Annotated[T, Group(gather)]` takes the options of `gather`, and gets its result."""

    def __init__(self, gather: Callable[..., Any]) -> None:
        self.gather = with_groups(gather)
        self.parameters = inspect.signature(self.gather).parameters


def with_groups(command: Command) -> Command:
    """The command with each group's options in the place of the group, as Typer needs it."""
    groups: dict[str, Group] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        marks = typing.get_args(parameter.annotation)
        if typing.get_origin(parameter.annotation) is Annotated and isinstance(marks[1], Group):
            groups[name] = marks[1]
            parameters += groups[name].parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command, updated=())
    def spelled_out(**given: Any) -> Any:
        taken = {x: {y: given.pop(y) for y in group.parameters} for x, group in groups.items()}
        gathered = {name: groups[name].gather(**options) for name, options in taken.items()}
        return command(**given, **gathered)

    named = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    spelled_out.__signature__ = inspect.Signature(named)  # type: ignore[attr-defined]
    spelled_out.__annotations__ = {each.name: each.annotation for each in named}
    return spelled_out


# MERGED

# Paths stay text, so that it is we who say what is wrong with one.
ModelName = Annotated[
    str, Argument(metavar="MODEL", help="A model file, or the name of a bundled model.")
]


def _loaded(
    model: ModelName,
    params: Annotated[
        str | None,
        Option(metavar="FILE", help="Take the model's values from a saved fit, or other JSON."),
    ] = None,
) -> "cc.Model":
    loaded = cc.load(model)
    return loaded if params is None else loaded.with_params(params)


Model = Annotated["cc.Model", Group(_loaded)]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="NAME=VALUE",
        help="Replace a parameter or an initial value, as in beta=0.4 or I[adult]=5. Repeatable.",
    ),
]
Scenario = Annotated[
    str | None, Option(metavar="NAME", help="Apply one of the model's scenarios. --set wins.")
]
Output = Annotated[
    str | None, Option("--output", "-o", metavar="FILE", help="Write to this file instead.")
]
Plot = Annotated[
    str | None, Option(metavar="FILE", help="Also draw a picture: .png, .svg or .pdf.")
]
Json = Annotated[bool, Option("--json", help="Give JSON.")]
Force = Annotated[bool, Option("--force", help="Replace files that exist.")]

Until = Annotated[
    str | None, Option(metavar="T", help="Run to this time or date, not the model's own.")
]
Times = Annotated[list[str] | None, Option(metavar="A,B,C", help="Report at these times or dates.")]
Columns = Annotated[
    list[str] | None, Option(metavar="A,B", help="Report these compartments and outputs only.")
]
Measures = Annotated[
    list[str] | None, Option(metavar="A,B", help="Report these measures only. R0 can be one.")
]
Rtol = Annotated[float | None, Option(metavar="X", help="The solver's relative tolerance.")]
Atol = Annotated[float | None, Option(metavar="X", help="The solver's absolute tolerance.")]
MaxStep = Annotated[float | None, Option(metavar="H", help="The solver's longest step.")]

# An equals sign inside brackets, as in S[>=65], is part of a label.
_PAIR = re.compile(r"((?:\[[^\]]*\]|[^=])+?)=(.*)", re.DOTALL)


def pairs(option: str, entries: list[str] | None, example: str) -> dict[str, str] | None:
    """Repeated NAME=VALUE options as a dictionary."""
    found: dict[str, str] = {}
    for entry in entries or ():
        match = _PAIR.fullmatch(entry)
        if not match:
            hint = f"Write it without spaces, as in {option} {example}."
            raise refuse("E505", f"{option} takes NAME=VALUE, not '{entry}'", hint=hint)
        name, value = match[1].strip(), match[2].strip()
        if found.setdefault(name, value) != value:
            raise refuse("E505", f"{option} gives {name} two values: {found[name]} and {value}")
    return found or None


def params_of(settings: list[str] | None) -> dict[str, str] | None:
    return pairs("--set", settings, "beta=0.4")


def joined(entries: list[str] | None) -> str | None:
    """`--free a --free b` means the same as `--free a,b`."""
    return ",".join(entries) if entries else None


def times_of(entries: list[str] | None) -> list[str] | None:
    return ",".join(entries).split(",") if entries else None


def ranges(option: str, given: list[str] | None) -> dict[str, str | None]:
    """Each NAME or NAME=LOW:HIGH, with None where no range is given."""
    entries = name_list(option, joined(given) or "")
    # An equals sign inside brackets is part of a label.
    ranged = [entry for entry in entries if "=" in entry.rpartition("]")[2]]
    bare = dict.fromkeys(entry for entry in entries if entry not in ranged)
    return {**bare, **(pairs(option, ranged, "M=0:100") or {})}


# MERGED
# The options that say how to read a data file, and how to match it to a model.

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
    return pairs("--where", entries, "region=north")


def grid_of(entries: list[str] | None) -> dict[str, str] | None:
    return pairs("--grid", entries, "beta=0.1:1:0.01")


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
    settings: Settings = None,
    scenario: Scenario = None,
    reading: TimedReading,
) -> dict[str, Any]:
    return {
        "params": params_of(settings),
        "scenario": scenario,
        "free": joined(free),
        "column": pairs("--column", column, "cases=confirmed"),
        "where": where_of(where),
        **reading,
    }


# Keyword arguments for `model.fit` and its like.
Matching = Annotated[dict[str, Any], Group(_matching)]


# MERGED
# The options of commands that draw random numbers, or that make many runs.

Seed = Annotated[
    int | None, Option(metavar="S", help="Fix the random numbers. Drawn and shown if left out.")
]
Threads = Annotated[int | None, Option(metavar="N", help="Use this many cores, not all.")]
Scheduler = Annotated[
    str | None,
    Option(metavar="ADDRESS", help="Run on this Dask cluster, such as tcp://127.0.0.1:8786."),
]
Quantiles = Annotated[
    str | None,
    Option(metavar="A,B,C", help="The quantiles to give. 0.025,0.25,0.5,0.75,0.975 if left out."),
]
Bands = Annotated[
    bool, Option("--bands", help="Give the table of quantiles over time, not the measures.")
]
Vary = Annotated[
    list[str] | None,
    Option(
        metavar="NAME[=LOW:HIGH]",
        help="Draw this parameter from its prior or bounds, or evenly from this range. Repeatable.",
    ),
]
Design = Annotated[
    str, Option(metavar="NAME", help="How draws are spread out: lhs, sobol or random.")
]
Paired = Annotated[bool, Option("--paired", help="Give baseline(...) the drawn values too.")]
Dt = Annotated[
    float | None, Option(metavar="H", help="The length of tau's leaps. Fitted if left out.")
]
Draws = Annotated[int, Option(metavar="N", help="How many draws to keep.")]
Steps = Annotated[
    int | None, Option(metavar="N", help="The sampler's steps. Until it converges if left out.")
]


def ranges_CLASH_work_options(vary: list[str] | None) -> dict[str, str | None] | None:
    return ranges("--vary", vary) if vary else None
