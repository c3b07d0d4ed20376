"""The Jinja templates of generated modules, printed equations and reports."""

from importlib import resources

import jinja2

_FOLDER = resources.files("compartmentc.templates")

PYTHON = jinja2.Environment(
    loader=jinja2.FunctionLoader(lambda name: (_FOLDER / name).read_text("utf-8")),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    keep_trailing_newline=True,
)
HTML = PYTHON.overlay(lstrip_blocks=True, autoescape=True)
# Jinja's own delimiters are braces, which LaTeX needs.
LATEX = PYTHON.overlay("<%", "%>", "<<", ">>", "<#", "#>", lstrip_blocks=True)
