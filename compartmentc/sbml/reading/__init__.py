"""From an SBML file to the text of a model."""

from compartmentc.sbml.reading.driver import read_sbml

__all__ = ["read_sbml"]
