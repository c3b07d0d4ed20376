"""What the user gets back."""

from dataclasses import dataclass
from typing import Any

from compartmentc.diagnostics import Diagnostic


@dataclass(frozen=True)
class R0Result:
    """The basic reproduction number, and what it rests on.

    `value` is None if it needs a value that the model lacks. `formula`, in the language's syntax,
    and `latex` are None if there is no tidy closed form.
    """

    value: float | None
    formula: str | None
    latex: str | None
    infected: list[str]
    assumptions: list[str]
    notes: tuple[Diagnostic, ...] = ()

    def summary(self) -> str:
        number = None if self.value is None else f"{self.value:.7g}"
        sides = dict.fromkeys(side for side in ("R0", self.formula, number) if side)
        return "\n".join([" = ".join(sides), "", *self.assumptions])

    def to_dict(self) -> dict[str, Any]:
        return {
            "r0": self.value,
            "formula": self.formula,
            "infected": list(self.infected),
            "assumptions": list(self.assumptions),
        }

    def __str__(self) -> str:
        return self.summary()
