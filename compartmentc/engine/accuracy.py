"""How closely a run is solved."""

import math
import numbers
from dataclasses import dataclass

from compartmentc.diagnostics import refuse

# The plain types come first, since they are far quicker to test for.
_NUMBERS = (float, int, numbers.Real)
_RANGES = {
    "rtol": (1e-13, 0.1),
    "atol": (1e-300, 1e300),
    "max_step": (1e-300, math.inf),
    "max_steps": (1, 1e15),
}


@dataclass(frozen=True)
class Accuracy:
    """Each step's error in each state is kept below atol + rtol * |state|.

    The tiny `atol` makes control relative, so people and shares get the same digits, and a count
    that falls to 1e-12 comes back on time. Without `max_step`, rates that read t limit the step to
    the time line's `step` and to a hundredth of the run.
    """

    rtol: float = 1e-8
    atol: float = 1e-30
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
