"""Checks on the arguments that several calls share."""

import os
import re
from collections.abc import Iterable
from pathlib import Path
from typing import TypeAlias

from compartmentc.diagnostics import InputError, refuse

PathLike: TypeAlias = str | os.PathLike[str]
Names: TypeAlias = str | Iterable[str]

# A comma inside brackets, as in C[child,adult], belongs to the name.
_NAME = re.compile(r'(?:\[(?:"[^"]*"|[^\]"])*\]|[^,])+')


def wrong_type(argument: str, value: object, wanted: str) -> InputError:
    return refuse("E504", f"{argument} must be {wanted}, not {type(value).__name__}")


def path_of(argument: str, value: object) -> Path:
    if not isinstance(value, str | os.PathLike):
        raise wrong_type(argument, value, "a path")
    if not os.fspath(value):
        raise refuse("E504", f"{argument} is empty", hint="Give a path.")
    return Path(value)


def name_list(argument: str, value: Names) -> tuple[str, ...]:
    """The names in a list, or in a text such as "beta,gamma", each once."""
    if isinstance(value, str):
        value = _NAME.findall(value)
    if not isinstance(value, Iterable):
        raise wrong_type(argument, value, "a list of names")
    names = list(value)
    for name in names:
        if not isinstance(name, str):
            raise wrong_type(f"each name in {argument}", name, "text")
    return tuple(dict.fromkeys(name.strip() for name in names))
