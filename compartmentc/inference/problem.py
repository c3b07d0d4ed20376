"""A model, the data matched to it, and what is to be estimated: where every inference starts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.arguments import Names, Params, PathLike
from compartmentc.diagnostics import Diagnostic, listing, refuse
from compartmentc.engine.overrides import Slots
from compartmentc.inference.data import Dataset, match_data
from compartmentc.inference.data_checks import check_data
from compartmentc.inference.parameters import (
    Grid,
    Unknowns,
    choose_unknowns,
    fit_line_slots,
    parse_grid,
)
from compartmentc.model.spec import Spec, with_scenario
from compartmentc.tables import ReadOptions, read_table

if TYPE_CHECKING:
    import pandas

_DETECT_ALL = ReadOptions()


@dataclass(frozen=True, eq=False)
class FitProblem:
    # The model as it was written, and then under the scenario.
    base_spec: Spec
    scenario: str | None
    spec: Spec
    dataset: Dataset
    unknowns: Unknowns
    # By slot: the values that the user set, and otherwise NaN.
    overrides: np.ndarray
    diagnostics: tuple[Diagnostic, ...]
    # If there is one, the estimates are its best node.
    grid: Grid | None = None

    def overrides_at(self, point: np.ndarray) -> np.ndarray:
        overrides = self.overrides.copy()
        overrides[self.unknowns.slots] = point
        return overrides


def build_problem(
    base_spec: Spec,
    data: "PathLike | pandas.DataFrame",
    *,
    scenario: str | None = None,
    params: Params | None = None,
    free: Names | None = None,
    column: Mapping[str, str] | None = None,
    time_column: str | None = None,
    where: Mapping[str, Any] | None = None,
    read: ReadOptions = _DETECT_ALL,
) -> FitProblem:
    """The unknowns are `free`, or else what the model's `fit` line names.

    `params` fixes other values, and gives first guesses for the free ones. `column` maps an
    observation or a dimension to its column. `where` keeps the rows that hold the given values.
    """
    spec = with_scenario(base_spec, scenario)
    _check_request(spec, column=column, where=where)
    overrides = Slots(spec).overrides(params)
    unknowns = choose_unknowns(spec, overrides, free)
    dataset = match_data(spec, read_table(data, read), column or {}, time_column, where or {})
    diagnostics = (*dataset.diagnostics, *check_data(spec, dataset))
    if len(guessed := np.array(unknowns.names)[~np.isnan(overrides[unknowns.slots])]):
        message = f"what was set for {listing(guessed)} is only a first guess"
        hint = "To hold a value fixed, leave it out of --free."
        diagnostics += (Diagnostic("N434", message, hint=hint),)
    return FitProblem(base_spec, scenario, spec, dataset, unknowns, overrides, diagnostics)


def with_grid(problem: FitProblem, axes: Any) -> FitProblem:
    """The problem of choosing among the nodes of a grid."""
    unknowns, slots, diagnostics = problem.unknowns, Slots(problem.spec), problem.diagnostics
    grid = parse_grid(slots, axes).ordered_as(unknowns.names)
    if fixed := [slots.name(x) for x in fit_line_slots(slots) if x not in unknowns.slots]:
        message = f"the grid replaces the fit line, so {listing(fixed)} will not be estimated"
        diagnostics += (Diagnostic("N466", message, hint="Give each a --grid of its own."),)
    return replace(problem, grid=grid, diagnostics=diagnostics)


def _check_request(spec: Spec, **mappings: object) -> None:
    if not spec.observations:
        example = spec.state_names[0] if spec.state_names else "I"
        hint = f"Add a line such as 'observe cases ~ normal({example})', naming the data column."
        raise refuse("E430", "the model does not say what the data measure", hint=hint)
    for name, value in mappings.items():
        if value is not None and not isinstance(value, Mapping):
            message = f"{name} cannot be a {type(value).__name__}"
            raise refuse("E433", message, hint="Give a dictionary.")
