"""SBML, for exchange with other tools."""

from importlib import import_module
from typing import Any

from compartmentc.diagnostics import refuse


def libsbml() -> Any:
    """libSBML, which comes with the `sbml` extra."""
    try:
        return import_module("libsbml")
    except ImportError:
        hint = 'Install compartmentc with its sbml extra, as in: pip install ".[sbml]"'
        raise refuse("E590", "SBML needs the package python-libsbml", hint=hint) from None
