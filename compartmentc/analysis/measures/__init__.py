"""Measures: one number for each run, on which scenarios, thresholds and optimisation work."""

from compartmentc.analysis.measures.measuring import Measured, Measurer

__all__ = ["Measured", "Measurer"]
