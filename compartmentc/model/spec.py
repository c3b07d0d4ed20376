"""A checked model: what the language hands to every later stage."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

from compartmentc.diagnostics import Diagnostic
from compartmentc.model.clock import Clock
from compartmentc.model.statements import (
    Compartment,
    Dimension,
    Flow,
    Let,
    Measure,
    Observation,
    Output,
    Parameter,
    Quantity,
    Scenario,
    Selection,
    Series,
    Setting,
    Transfer,
    Variable,
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Spec:
    """Each tuple is in the order of the file. Quantities share one set of names, with no cycles.

    Parameters read parameters and constant lets alone. `incidence` is found only in outputs,
    measures, observations and the lets that nothing else reads.
    """

    name: str = "model"
    title: str = ""
    text: str = ""
    # By file, a digest of the numbers and labels taken from it, except by scenarios.
    file_digests: dict[str, str] = field(default_factory=dict)
    clock: Clock = Clock()
    dimensions: dict[str, Dimension] = field(default_factory=dict)
    compartments: tuple[Compartment, ...] = ()
    variables: tuple[Variable, ...] = ()
    parameters: tuple[Parameter, ...] = ()
    series: tuple[Series, ...] = ()
    lets: tuple[Let, ...] = ()
    flows: tuple[Flow, ...] = ()
    transfers: tuple[Transfer, ...] = ()
    outputs: tuple[Output, ...] = ()
    measures: tuple[Measure, ...] = ()
    observations: tuple[Observation, ...] = ()
    fitted: tuple[Selection, ...] = ()
    scenarios: tuple[Scenario, ...] = ()
    infected: tuple[Selection, ...] = ()
    infections: tuple[Selection, ...] = ()
    disease_free: tuple[Setting, ...] = ()
    # Values, by element, that came from a fit and have replaced those of the text.
    adopted: dict[str, float] = field(default_factory=dict)
    # The warnings that came with those values.
    doubts: tuple[Diagnostic, ...] = ()
    # Warnings and notes.
    diagnostics: tuple[Diagnostic, ...] = ()

    @cached_property
    def quantities(self) -> dict[str, Quantity]:
        groups = (self.states, self.parameters, self.series, self.lets, self.flows)
        others = (self.transfers, self.outputs, self.measures)
        return {quantity.name: quantity for group in groups + others for quantity in group}

    @property
    def states(self) -> tuple[Compartment | Variable, ...]:
        """In the order of the state vector, in which the last subscript runs fastest."""
        return self.compartments + self.variables

    def shape(self, dimensions: Sequence[str]) -> tuple[int, ...]:
        return tuple(len(self.dimensions[name].labels) for name in dimensions)

    def size(self, dimensions: Sequence[str]) -> int:
        return math.prod(self.shape(dimensions))

    def element_names(self, name: str, dimensions: Sequence[str]) -> list[str]:
        """`I` alone, or `I[child,north]` and its fellows."""
        if not dimensions:
            return [name]
        labels = (self.dimensions[dimension].labels for dimension in dimensions)
        return [f"{name}[{','.join(each)}]" for each in itertools.product(*labels)]

    @cached_property
    def state_names(self) -> list[str]:
        return [
            element
            for state in self.states
            for element in self.element_names(state.name, state.dimensions)
        ]

    @cached_property
    def state_slices(self) -> dict[str, slice]:
        """Where each compartment and variable lies in the state vector."""
        ends = list(itertools.accumulate(self.size(state.dimensions) for state in self.states))
        return {
            state.name: slice(start, end)
            for state, start, end in zip(self.states, [0, *ends], ends, strict=False)
        }
