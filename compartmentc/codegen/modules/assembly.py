"""Lay a module out by its template, and add the imports and the machinery that it uses."""

import ast
import functools
from importlib import resources
from typing import Any

import jinja2

from compartmentc.codegen.modules import layout
from compartmentc.codegen.modules.description import keyword_lines
from compartmentc.codegen.modules.mathematics import Mathematics
from compartmentc.codegen.modules.pasting import global_names, library
from compartmentc.diagnostics.messages import in_brief
from compartmentc.version import VERSION

_TEMPLATES_OWN = ("MODEL", "STATES", "TRANSMISSION", "OBSERVED", "FREE")


def reserved_names() -> list[str]:
    return [*_TEMPLATES_OWN, *library().definitions, *library().imports]


def assemble(template: str, mathematics: Mathematics, **parts: Any) -> str:
    spec = mathematics.spec
    warnings = dict.fromkeys(in_brief(x for x in spec.diagnostics if x.severity == "warning"))
    render = functools.partial(
        _environment().get_template(template).render,
        version=VERSION,
        title=layout.docstring_text(spec.title or f"The model {spec.name}"),
        warnings=[layout.docstring_text(f"Warning {each}.") for each in warnings],
        mathematics=mathematics,
        description=keyword_lines(mathematics.fields),
        kind="Simulation" if len(mathematics.bases) > 1 else [*mathematics.bases, "Run"][0],
        **parts,
    )
    needed = library().needed(global_names(ast.parse(render(imports="", machinery=""))))
    return render(imports=library().import_lines(needed), machinery=library().source(needed))


@functools.cache
def _environment() -> jinja2.Environment:
    folder = resources.files("compartmentc.templates")
    return jinja2.Environment(
        loader=jinja2.FunctionLoader(lambda name: (folder / name).read_text("utf-8")),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
