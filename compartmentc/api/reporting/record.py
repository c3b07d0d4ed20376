"""The last section: all that a reader needs to get the same numbers."""

import hashlib
import json
import os
import platform
import shlex
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path

from compartmentc.api.arguments import name_list
from compartmentc.api.data import locate_data
from compartmentc.api.reporting.subject import Subject
from compartmentc.codegen.equations import document as d
from compartmentc.report.document.blocks import Block, Heading, Listing
from compartmentc.standalone.multistart import STARTS
from compartmentc.version import VERSION

_LIBRARIES = ("numpy", "scipy", "sympy", "numba", "llvmlite", "pandas", "matplotlib")


def record(subject: Subject) -> Iterator[Block]:
    spec = subject.spec
    yield d.say("With the files below, and any tables that the model names, run:")
    yield Listing(shlex.join(_command(subject)))
    yield Heading(f"The model, {spec.name}.cm")
    yield Listing(spec.text)
    if spec.adopted:
        yield Heading("The values taken from --params, values.json")
        yield Listing(json.dumps(spec.adopted, ensure_ascii=False))
    if subject.given:
        yield Heading("The values given by --set")
        yield Listing(", ".join(f"{name} = {x!r}" for name, x in subject.given.items()))
    if subject.estimates:
        yield Heading("The estimates in full")
        yield Listing(json.dumps(subject.estimates, ensure_ascii=False))
    if subject.data is not None:
        yield Heading("The data")
        yield from _data(subject)

    yield Heading("Seeds and versions")
    seeds = "The searches use fixed seeds, so there is none to pass."
    if subject.fit:
        seeds += f" The fit climbs from {STARTS} starts, and from more while its best is in doubt."
    yield d.say(seeds)
    yield d.say(f"{', '.join(_versions())}, on {platform.system()} {platform.machine()}.")


def _command(subject: Subject) -> Iterator[str]:
    yield from ("compartmentc", "report", f"{subject.spec.name}.cm")
    options = {
        "params": "values.json" if subject.spec.adopted else None,
        "scenario": subject.scenario,
        "set": subject.given,
        "until": subject.until,
        "data": None if subject.data is None else _data_name(subject),
        **subject.fitting,
    }
    for name, value in options.items():
        option = f"--{name.replace('_', '-')}"
        if isinstance(value, Mapping):
            yield from (word for key in value for word in (option, f"{key}={value[key]}"))
        elif value is True:
            yield option
        elif value is not None:
            yield from (option, ",".join(name_list(name, value)) if name == "free" else str(value))
    yield from ("-o", "report.html" if subject.is_page else "appendix.tex")


def _data_name(subject: Subject) -> str:
    return Path(subject.data).name if isinstance(subject.data, str | os.PathLike) else "data.csv"


def _data(subject: Subject) -> Iterator[Block]:
    """The data may be private, so they are identified and not copied."""
    if not isinstance(subject.data, str | os.PathLike):
        yield d.say("They came from a table in memory, for which data.csv stands above.")
    elif os.path.isfile(path := locate_data(subject.data)):
        with open(path, "rb") as file:
            digest = hashlib.file_digest(file, "sha256").hexdigest()
        yield d.say(f"They are in {_data_name(subject)}, whose SHA-256 is:")
        yield Listing(digest)
    else:
        yield d.say("They came through a pipe, so there is no checksum.")


def _versions() -> Iterator[str]:
    yield f"compartmentc {VERSION}"
    yield f"Python {platform.python_version()}"
    for name in _LIBRARIES:
        try:
            yield f"{name} {metadata.version(name)}"
        except metadata.PackageNotFoundError:
            yield f"{name} of unknown version"
