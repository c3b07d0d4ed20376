"""The models that come with the package, and their data files."""

import os
import re
from importlib import resources
from pathlib import Path

from compartmentc.diagnostics import listing, refuse, suggest


def folder() -> Path:
    return Path(str(resources.files("compartmentc.models")))


def names() -> list[str]:
    return sorted(path.stem for path in folder().glob("*.cm"))


def titles() -> dict[str, str]:
    """Each model's title, by its name."""
    matches = {name: re.search(r'^title "(.*)"', text(name), re.MULTILINE) for name in names()}
    return {name: match[1] if match else "" for name, match in matches.items()}


def text(name: str) -> str:
    if name not in names():
        hint = suggest(name, names(), f"The bundled models are {listing(names(), most=30)}.")
        raise refuse("E100", f"there is no bundled model '{name}'", hint=hint)
    return (folder() / f"{name}.cm").read_text("utf-8")


def data_files(name: str) -> list[Path]:
    """The bundled tables that a model reads, or names in a comment as the data to fit."""
    model = text(name)
    return [path for path in sorted(folder().glob("*.csv")) if path.name in model]


def data_file(file: str) -> Path | None:
    """The bundled table with this file name, if there is one."""
    return next((path for path in folder().glob("*.csv") if path.name == file), None)


def locate(model: str | os.PathLike[str]) -> Path:
    """The file that a path or a name stands for. A user's own file comes first."""
    written = os.fspath(model)
    # A folder called sir, as `generate -o sir` leaves it, does not hide the model.
    if written in names() and not os.path.isfile(written):
        return folder() / f"{written}.cm"
    if "->" in written and not os.path.exists(written):
        hint = "To read a model from text, use parse in place of load."
        raise refuse("E100", "this is a model's text, not the name of a file", hint=hint)
    if os.path.exists(written) or os.path.dirname(written):
        return Path(written)

    known = [*names(), *(path.name for path in Path().glob("*.cm"))]
    hint = suggest(written, known, f"The bundled models are {listing(names(), most=30)}.")
    raise refuse("E100", f"there is no file or bundled model '{written}'", hint=hint)
