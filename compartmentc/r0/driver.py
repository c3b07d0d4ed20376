"""From a model to its R0: structure, number, checks, closed form, and words."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from compartmentc.codegen.notation.latex import latex_text
from compartmentc.codegen.notation.plain import plain_text
from compartmentc.diagnostics import (
    Diagnostic,
    InputError,
    brief_lines,
    only_warnings,
    refuse,
    unique_by_code,
)
from compartmentc.engine.overrides import Slots
from compartmentc.model.expressions import Expr
from compartmentc.model.spec import Spec
from compartmentc.r0.assumptions import assumptions_of, herd_immunity, herd_immunity_in_words
from compartmentc.r0.batch import NgmAtParameters, evaluate_ngm
from compartmentc.r0.checks import growth_rate
from compartmentc.r0.generic_values import nudged
from compartmentc.r0.linearisation import LabelledMatrix, Linearisation, labelled_matrix, linearise
from compartmentc.r0.net_flows import without_ends
from compartmentc.r0.warnings import model_warnings, warnings_for
from compartmentc.standalone.next_generation import NoReproductionNumber, Transmission

# MERGED
# What the user gets back.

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
            "warnings": brief_lines(self.warnings),
        }

    def __str__(self) -> str:
        return self.summary()


# MERGED


def transmission_of(spec: Spec, given: np.ndarray) -> Transmission:
    """What R0 rests on. Refuses a model that has no R0."""
    return linearise(spec, given).structure.transmission


def r0_for_module(spec: Spec) -> tuple[Spec, Transmission, list[Diagnostic]]:
    """What a generated module needs to work R0 out, and the warnings that it always gives.

    Its flows stay as they are written. Where R0 reads one direction of a net rate, that is added
    as a flow that moves nobody.
    """
    invasion = linearise(spec, Slots(spec).overrides())
    structure, case = invasion.structure, invasion.case
    network, transmission = structure.network, structure.transmission
    flows, positions = list(spec.flows), np.arange(len(network.family))
    for family in np.unique(network.family[np.r_[transmission.infections, transmission.births]]):
        if (flow := network.spec.flows[family]) not in spec.flows:
            first = sum(spec.size(each.dimensions) for each in flows)
            positions[network.family == family] = first + np.arange(spec.size(flow.dimensions))
            flows.append(without_ends(spec, flow))
    infections, births = positions[transmission.infections], positions[transmission.births]

    # The module finds out for itself whether the population settles.
    cautions = [each for each in warnings_for(structure, case) if each.code not in ("W721", "W725")]
    # It can be called with a value where the model has 0, such as a season's amplitude.
    with contextlib.suppress(NoReproductionNumber, InputError):
        case = evaluate_ngm(
            invasion.evaluator, structure, nudged(invasion.evaluator, case.given, 0)
        )
        cautions = list(unique_by_code(cautions, model_warnings(structure, case)))
    moved = replace(transmission, infections=infections, births=births)
    return replace(spec, flows=tuple(flows)), moved, cautions


def reproduction_number(spec: Spec, given: np.ndarray) -> R0Result:
    """`given` holds the overrides, laid out by `Slots`."""
    # Not at the top, so that `generate` does not wait for the closed forms to load.
    from compartmentc.r0.closed_form import closed_form

    invasion = linearise(spec, given)
    structure, case, has_value = invasion.structure, invasion.case, invasion.has_value

    formula = closed_form(invasion)
    notes = warnings_for(structure, case)
    if not has_value:
        lack, hint = invasion.what_is_lacking()
        if formula is None:
            raise refuse("E710", f"R0 has no closed form, and {lack}", hint=hint)
        notes.append(Diagnostic("N730", f"R0 has no number, because {lack}", hint=hint))

    is_known = invasion.agree(lambda each: each.disease_free.state)
    assumptions = assumptions_of(structure, case, is_known, has_value)
    rate = _if_known(invasion, lambda each: growth_rate(each.generation))
    share = _if_known(invasion, lambda each: herd_immunity(structure, each))
    consequences = [] if rate is None else [_growth_in_words(rate, spec.clock.unit)]
    if share is not None:
        consequences += herd_immunity_in_words(structure, case, share)
    return R0Result(
        value=case.value if has_value else None,
        formula=plain_text(formula.expr, spec) if formula else None,
        latex=latex_text(formula.expr, spec) if formula else None,
        infected=[spec.state_names[each] for each in structure.transmission.infected],
        assumptions=assumptions + (formula.assumptions if formula else []),
        growth_rate=rate,
        herd_immunity=None if share == math.inf else share,
        notes=tuple(notes),
        _consequences=tuple(consequences),
        _expr=formula.expr if formula else None,
    )


def matrix_of(spec: Spec, given: np.ndarray) -> LabelledMatrix:
    from compartmentc.r0.closed_form import closed_matrix

    invasion = linearise(spec, given)
    rows = closed_matrix(invasion)
    formulas = [[plain_text(entry.expr, spec) for entry in row] for row in rows] if rows else None
    return labelled_matrix(invasion, formulas)


def _if_known(invasion: Linearisation, reading: Callable[[NgmAtParameters], float]) -> float | None:
    return reading(invasion.case) if invasion.has_value and invasion.agree(reading) else None


def _growth_in_words(rate: float, unit: str | None) -> str:
    sentence = f"Early growth rate: {rate:.7g} per {unit or 'unit of time'}"
    if rate == 0:
        return f"{sentence}."
    time = f"{math.log(2) / abs(rate):.7g} {unit}s" if unit else f"{math.log(2) / abs(rate):.7g}"
    return f"{sentence}; {'doubling' if rate > 0 else 'halving'} time: {time}."
