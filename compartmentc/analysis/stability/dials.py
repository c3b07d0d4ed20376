"""The parameters that a threshold is sought in, and the values at which to try them."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmentc.analysis.policy.ranges import bounds_of
from compartmentc.diagnostics import refuse
from compartmentc.engine.overrides import Slots
from compartmentc.model.statements import Compartment, Parameter

EVEN_STEPS = 32
_STEPS_A_DECADE = 3


@dataclass(frozen=True)
class Dial:
    """A parameter or an initial value. All its `slots` are set to the same number."""

    name: str
    slots: np.ndarray
    low: float
    high: float
    # NaN if it has no value, or if its labels have different ones.
    current: float
    unit: str

    def set_in(self, given: np.ndarray, value: float) -> np.ndarray:
        changed = given.copy()
        changed[self.slots] = value
        return changed

    def grid(self) -> np.ndarray:
        """Evenly spaced, and also by ratios, since a rate's range often spans many decades."""
        parts = [np.linspace(self.low, self.high, EVEN_STEPS + 1), np.array([self.current])]
        largest = max(abs(self.low), abs(self.high))
        least = min(1e-4 * largest, 1e-2 * abs(np.nan_to_num(self.current) or 1e-4 * largest))
        count = min(math.ceil(_STEPS_A_DECADE * math.log10(largest / least)), 60)
        parts += [sign * np.geomspace(least, largest, count)[:-1] for sign in (1, -1)]
        values = np.unique(np.concatenate(parts))
        return values[(values >= self.low) & (values <= self.high)]

    def window(self, crossings: list[float]) -> tuple[float, float]:
        """The part of the range that holds these values and the present one."""
        largest = max(map(abs, [*crossings, np.nan_to_num(self.current)]))
        if not (crossings and 0 < 4 * largest < self.high - self.low):
            return self.low, self.high
        reach = 2.0 ** math.ceil(math.log2(1.25 * largest))
        return max(self.low, -reach), min(self.high, reach)


def dial_for(slots: Slots, name: str, ends: Any, values: np.ndarray, reach: float) -> Dial:
    """Without `ends` or declared bounds, it runs from 0 to `reach` times its value in `values`."""
    chosen = slots.find(name).ravel()
    owner, now = slots.owner(chosen[0]), values[chosen]
    if ends is not None:
        low, high = bounds_of(slots, name, ends)
    else:
        low, high = owner.bounds if isinstance(owner, Parameter) else (-math.inf, math.inf)
        size = float(np.nan_to_num(abs(now)).max())
        if math.isinf(low):
            is_signed = not isinstance(owner, Compartment) and (high <= 0 or (now < 0).any())
            low = -reach * size if is_signed else 0.0
        high = high if math.isfinite(high) else reach * size
        if low >= high:
            hint = f"Give it one, as in --free {name}=0:100, or declare bounds with 'in 0 to 100'."
            raise refuse("E821", f"{name} has no range to search", owner.place, hint)
    current = float(now[0]) if (now == now[0]).all() else math.nan
    return Dial(name, chosen, low, high, current, getattr(owner, "unit", ""))
