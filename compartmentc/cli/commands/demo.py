import importlib.util
import sys
import warnings
from pathlib import Path
from types import ModuleType
from typing import Annotated

from typer import Option

import compartmentc as cc
from compartmentc.cli.options import Force
from compartmentc.cli.streams import show

_MODEL = "hiv_russia"


def demo(
    output: Annotated[
        str, Option("--output", "-o", metavar="DIR", help="The folder for the modules.")
    ] = "generated",
    force: Force = False,
) -> None:
    """Take a bundled model from its text to a fit to real data."""
    from compartmentc.language import bundled

    model = cc.load(bundled.folder() / f"{_MODEL}.cm")
    _section(f"compartmentc equations {_MODEL}", model.equations())
    _section(f"compartmentc r0 {_MODEL}", model.r0().summary())

    paths = model.generate(output, force=force)
    _section(f"compartmentc generate {_MODEL} -o {output}", "\n".join(map(str, paths)))

    (fitting,) = (_module_at(path) for path in paths if path.stem.endswith("_fit"))
    (table,) = bundled.data_files(_MODEL)
    # The summary holds the warnings.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        summary = fitting.fit(table).summary()
    _section(f'{fitting.__name__}.fit("{table.name}")', summary)


def _section(heading: str, text: str) -> None:
    show([f"=== {heading}\n\n{text.rstrip()}\n\n"])


def _module_at(path: Path) -> ModuleType:
    specification = importlib.util.spec_from_file_location(path.stem, path)
    assert specification is not None and specification.loader is not None
    sys.modules[path.stem] = module = importlib.util.module_from_spec(specification)
    specification.loader.exec_module(module)
    return module
