"""A model's mathematics, for the terminal and for a paper."""

from compartmentc.codegen.equations.driver import equations_latex, equations_text

__all__ = ["equations_latex", "equations_text"]
