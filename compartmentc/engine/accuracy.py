"""How closely a run is solved."""

import math
import numbers
from dataclasses import dataclass

from compartmentc.diagnostics import refuse

# The plain types come first, since they are far quicker to test for.
_NUMBERS = (float, int, numbers.Real)
DEFAULT_ATOL, LEAST_ATOL = 1e-30, 1e-300
_RANGES = {
    "rtol": (1e-13, 0.1),
    "atol": (LEAST_ATOL, 1e300),
    "max_step": (1e-300, math.inf),
    "max_steps": (1, 1e15),
}


@dataclass(frozen=True)
class Accuracy:
    """Each step's error in each state is kept below atol + rtol * |state|.

    The tiny `atol` makes control relative, so people and shares get the same digits. A run in
    which a count falls below it and grows again is solved once more, with the least `atol`.
    """

    rtol: float = 1e-8
    atol: float = DEFAULT_ATOL
    max_step: float | None = None
    max_steps: int = 10_000_000

    def __post_init__(self) -> None:
        for name, (low, high) in _RANGES.items():
            value = getattr(self, name)
            if value is None and name == "max_step":
                continue
            if not (isinstance(value, _NUMBERS) and low <= float(value) <= high):
                hint = f"Give a number from {low:g} to {high:g}."
                raise refuse("E614", f"{name} cannot be {value!r}", hint=hint)

    @property
    def lost(self) -> float:
        """Below this a count has fewer than 6 digits, or fewer than 2 under a generous `atol`."""
        return float(min(1e6 * self.atol, max(100 * self.atol, 1e6 * DEFAULT_ATOL)))
