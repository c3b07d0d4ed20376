"""Weighted sums of the states that never change, whatever the parameters."""

from compartmentc.symbolic.conservation.families import Total
from compartmentc.symbolic.conservation.totals import ConservedTotals, conserved_totals

__all__ = ["ConservedTotals", "Total", "conserved_totals"]
