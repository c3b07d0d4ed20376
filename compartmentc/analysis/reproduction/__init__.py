"""The basic reproduction number, by the next-generation matrix."""

from compartmentc.analysis.reproduction.driver import (
    for_module,
    reproduction_number,
    transmission_of,
)
from compartmentc.analysis.reproduction.result import R0Result

__all__ = ["R0Result", "for_module", "reproduction_number", "transmission_of"]
