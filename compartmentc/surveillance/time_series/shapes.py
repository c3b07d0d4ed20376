"""How an input acts: in proportion, through its logarithm, or up to a ceiling."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from compartmentc.diagnostics import refuse


@dataclass(frozen=True)
class Shape:
    kind: str = "linear"
    # The level at which a saturating input has half of its greatest effect.
    half: float = math.nan

    def __call__(self, level: Any) -> Any:
        if self.kind == "log":
            return np.log(level)
        return level / (level + self.half) if self.kind == "saturating" else level

    def slope(self, level: Any) -> Any:
        if self.kind == "log":
            return 1 / level
        if self.kind == "saturating":
            return self.half / (level + self.half) ** 2
        return np.ones_like(level)

    def excludes(self, levels: np.ndarray) -> np.ndarray:
        if self.kind == "log":
            return levels <= 0
        return (levels < 0) & (self.kind == "saturating")

    def text(self, name: str) -> str:
        forms = {"log": f"log({name})", "saturating": f"{name}/({name} + {self.half:g})"}
        return forms.get(self.kind, name)


def shape_of(name: str, given: object) -> Shape:
    kind, _, rest = str(given).strip().lower().partition(":")
    if kind in ("linear", "log") and not rest:
        return Shape(kind)
    try:
        half = float(rest)
    except ValueError:
        half = math.nan
    if kind != "saturating" or not 0 < half < math.inf:
        hint = "Give linear, log, or saturating:K, where K is the level with half the full effect."
        raise refuse("E950", f"the shape of '{name}' cannot be '{given}'", hint=hint)
    return Shape(kind, half)
