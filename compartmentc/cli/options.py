"""The arguments and options that several commands share."""

import re
from typing import Annotated

from typer import Argument, Option

import compartmentc as cc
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
