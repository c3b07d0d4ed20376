"""What the user gets back."""

import math
from dataclasses import dataclass, field
from typing import Any

from compartmentc.diagnostics import Diagnostic, in_brief, only_warnings
from compartmentc.model.expressions import Expr

# After a formula of several lines, the number is hard to find.
_LONGEST_BEFORE_THE_NUMBER = 160


@dataclass(frozen=True, kw_only=True)
class R0Result:
    """The basic reproduction number, what it rests on, and what follows from it.

    A number is None if it needs a value that the model lacks. `formula`, in the language's syntax,
    and `latex` are None if there is no tidy closed form. `growth_rate` is per unit of the model's
    time. `herd_immunity` is a share, and None too if no share is enough.
    """

    value: float | None
    formula: str | None
    latex: str | None
    infected: list[str]
    assumptions: list[str]
    growth_rate: float | None
    herd_immunity: float | None
    notes: tuple[Diagnostic, ...] = ()
    _consequences: tuple[str, ...] = field(default=(), repr=False)
    _expr: Expr | None = field(default=None, repr=False, compare=False)

    @property
    def doubling_time(self) -> float | None:
        """None unless an outbreak grows."""
        rate = self.growth_rate
        return math.log(2) / rate if rate is not None and rate > 0 else None

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return only_warnings(self.notes)

    def summary(self) -> str:
        number = None if self.value is None else f"{self.value:.7g}"
        sides = dict.fromkeys(side for side in ("R0", self.formula, number) if side)
        headline = [" = ".join(sides)]
        if number and len(self.formula or "") > _LONGEST_BEFORE_THE_NUMBER:
            headline = [f"R0 = {number}", f"   = {self.formula}"]
        parts = (headline, self.assumptions, self._consequences)
        return "\n\n".join("\n".join(part) for part in parts if part)

    def to_dict(self) -> dict[str, Any]:
        return {
            "r0": self.value,
            "formula": self.formula,
            "infected": list(self.infected),
            "assumptions": list(self.assumptions),
            "growth_rate": self.growth_rate,
            "doubling_time": self.doubling_time,
            "herd_immunity": self.herd_immunity,
            "warnings": in_brief(self.warnings),
        }

    def __str__(self) -> str:
        return self.summary()
