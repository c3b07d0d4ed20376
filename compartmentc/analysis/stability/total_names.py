"""What to call a conserved total in a formula."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import sympy

from compartmentc.analysis.stability.symbols import unused_name
from compartmentc.model.spec import Spec
from compartmentc.symbolic.written_out import WrittenOut, exact


@dataclass(frozen=True)
class NamedTotal:
    members: Any
    # A parameter, the number 1, or a symbol of its own that is called `name`.
    size: Any
    name: str | None = None
    # For a name that the model does not have.
    definition: str = ""


def named_totals(written: WrittenOut, totals: np.ndarray, given: np.ndarray) -> list[NamedTotal]:
    """The parameter that sets it if there is one, else the let that adds it up, else a new name."""
    spec, overrides = written.spec, given[-len(written.states) :]
    is_set = np.flatnonzero(~np.isnan(overrides))
    initial = written.initial({int(each): exact(overrides[each]) for each in is_set})
    lets = {
        written.element(let.name, at): name
        for let in spec.lets
        for at, name in zip(
            written.elements(let), spec.element_names(let.name, let.dimensions), strict=True
        )
    }

    named = []
    for number, weights in enumerate(totals, 1):
        members, start = (
            sympy.Add(*(exact(weight) * x for weight, x in zip(weights, parts, strict=True)))
            for parts in (written.states, initial)
        )
        if members not in lets and (start.is_Symbol or (start == 1 and not is_set.size)):
            named.append(NamedTotal(members, start))
        else:
            spare = unused_name(spec, "N" if len(totals) == 1 else f"N{number}")
            name = lets.get(members, spare)
            meaning = f"{name} stands for the total {sum_in_words(spec, weights)}."
            size = sympy.Dummy(name, real=True)
            named.append(NamedTotal(members, size, name, "" if members in lets else meaning))
    return named


def names_of(totals: list[NamedTotal]) -> dict[Any, str]:
    return {each.size: each.name for each in totals if each.name}


def definitions(totals: list[NamedTotal], formulas: list[Any]) -> list[str]:
    """A sentence for each name of ours that these formulas use."""
    return [x.definition for x in totals if x.definition and any(y.has(x.size) for y in formulas)]


def sum_in_words(spec: Spec, weights: np.ndarray) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):.7g}*'}{name}"
        for name, weight in zip(spec.state_names, weights, strict=True)
        if weight
    ]
    return " ".join(terms if len(terms) <= 6 else [*terms[:3], "+ ...", terms[-1]]).lstrip("+ ")
