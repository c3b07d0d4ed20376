"""The arguments and options that name a model, its values, and what to report of a run."""

import re
from typing import Annotated

from typer import Argument, Option

import compartmentc as cc
from compartmentc.api.arguments import name_list
from compartmentc.cli.groups import Group
from compartmentc.diagnostics import refuse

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
