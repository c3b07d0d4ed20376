"""A model as SBML Level 3 Version 2, with its strata written out."""

from compartmentc.sbml.writing.document import sbml_text

__all__ = ["sbml_text"]
