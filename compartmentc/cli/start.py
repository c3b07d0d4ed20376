"""Commands for getting started: `demo`, `models`, `check` and `explain`."""

import hashlib
import importlib.util
import os
import sys
import warnings
from pathlib import Path
from types import ModuleType
from typing import Annotated

from typer import Argument, Option

import compartmentc as cc
from compartmentc.cli.options import Force, ModelName
from compartmentc.cli.output import Destination, use_headless_matplotlib
from compartmentc.cli.streams import show, tell
from compartmentc.diagnostics.emit import announce, capture_diagnostics
from compartmentc.files import check_destination, write_file

_MODEL = "hiv_russia"
_STAMP = b"<!-- Written by compartmentc demo, which replaces this file only if it is unedited: "


def demo(
    output: Annotated[
        str, Option("--output", "-o", metavar="DIR", help="The folder for its files.")
    ] = "generated",
    force: Force = False,
) -> None:
    """Take a bundled model from its text to a fit to real data, and a report."""
    from compartmentc.language import bundled

    page = Path(output, f"{_MODEL}_report.html")
    if os.path.exists(page):
        check_destination(page, force or _is_unedited(page))

    model = cc.load(bundled.folder() / f"{_MODEL}.cm")
    _section(f"compartmentc equations {_MODEL}", model.equations())
    _section(f"compartmentc r0 {_MODEL}", model.r0().summary())

    paths = model.generate(output, force=force)
    _section(f"compartmentc generate {_MODEL} -o {output}", "\n".join(map(str, paths)))

    (fitting,) = (_import_file(path) for path in paths if path.stem.endswith("_fit"))
    (table,) = bundled.data_files(_MODEL)
    # The summary holds the warnings.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        summary = fitting.fit(table).summary()
    _section(f'{fitting.__name__}.fit("{table.name}")', summary)

    use_headless_matplotlib()
    with capture_diagnostics() as captured:
        model.report(page, data=table, force=True)
    # The fit's warnings are on the screen already.
    announce(x for x in captured if x.code == "W560")
    write_file(page, [_stamped(page.read_bytes())], force=True)
    command = f"compartmentc report {_MODEL} --data {table.name} -o {page}"
    _section(command, f"Open {page} in a browser.")


def _stamped(content: bytes) -> bytes:
    return content + _STAMP + hashlib.sha256(content).hexdigest()[:16].encode() + b" -->\n"


def _is_unedited(page: Path) -> bool:
    content = page.read_bytes() if page.is_file() else b""
    return content == _stamped(content.partition(_STAMP)[0])


def _section(heading: str, text: str) -> None:
    show([f"=== {heading}\n\n{text.rstrip()}\n\n"])


def _import_file(path: Path) -> ModuleType:
    specification = importlib.util.spec_from_file_location(path.stem, path)
    assert specification is not None and specification.loader is not None
    sys.modules[path.stem] = module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module


def models(
    name: Annotated[str | None, Argument(metavar="NAME", help="A bundled model.")] = None,
    output: Annotated[
        str | None,
        Option("--output", "-o", metavar="PATH", help="Save the model, with its tables beside it."),
    ] = None,
    force: Force = False,
) -> None:
    """List the bundled models, or print one to start from."""
    from compartmentc.language import bundled
    from compartmentc.results.table import OutputTable

    if name is None:
        titles = cc.bundled_models()
        table = OutputTable(["name", "title"], [list(titles), list(titles.values())])
        Destination(output, force).table(table)
    elif output not in (None, "-"):
        for path in cc.copy_bundled(name, output, force=force):
            tell(f"Wrote {path}")
    else:
        show([bundled.text(name)])
        if tables := ", ".join(table.name for table in bundled.data_files(name)):
            tell(f"To save this model together with {tables}, add -o {name}.cm")


def check(model: ModelName) -> None:
    """Report a model's errors and warnings."""
    checked = cc.load(model)
    warnings = [x for x in checked.diagnostics if x.severity == "warning"]
    counts = {"warning": warnings, "state": checked.states, "parameter": checked.parameters}
    phrases = (
        f"{len(items)} {noun}{'' if len(items) == 1 else 's'}" for noun, items in counts.items()
    )
    show([f"{model}: no errors, {next(phrases)}; {', '.join(phrases)}\n"])


def explain(code: Annotated[str, Argument(metavar="CODE", help="Such as E201.")]) -> None:
    """Say what an error, warning or note means."""
    show([cc.explain(code), "\n"])
