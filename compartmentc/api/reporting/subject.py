"""What a report is about: a model, the values that it is given, and perhaps a fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

from compartmentc.api.own_values import with_own_values
from compartmentc.api.remarks import held_back
from compartmentc.model.scenarios import with_scenario
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Quantity

if TYPE_CHECKING:
    from compartmentc.api.fitting import Fit
    from compartmentc.api.model import Model

Settable = TypeVar("Settable", bound=Quantity)


@dataclass(frozen=True, kw_only=True)
class Subject:
    """`given` is `params` by element, and `fitting` the options that came with `data`."""

    model: "Model"
    given: Mapping[str, float]
    scenario: str | None
    until: Any
    is_page: bool
    data: Any = None
    fitting: Mapping[str, Any] = field(default_factory=dict)
    fit: "Fit | None" = None

    @property
    def spec(self) -> Spec:
        return self.model._spec

    @property
    def estimates(self) -> dict[str, float]:
        return self.fit.estimates if self.fit else {}

    @property
    def values(self) -> dict[str, float]:
        """What was set for an estimated parameter was only a first guess."""
        return {**self.given, **self.estimates}

    @cached_property
    def shown(self) -> Spec:
        """The model as if the values in force had been written into it."""
        with held_back():
            spec = with_own_values(with_scenario(self.spec, self.scenario), self.values)
        return replace(
            spec,
            parameters=tuple(map(_in_force, spec.parameters)),
            compartments=tuple(map(_in_force, spec.compartments)),
            variables=tuple(map(_in_force, spec.variables)),
        )


def _in_force(quantity: Settable) -> Settable:
    """Without the lines that a later one replaces whole."""
    clauses, size = quantity.clauses, len(quantity.dimensions)
    whole = [place for place, each in enumerate(clauses) if len(each.loops) == size]
    return replace(quantity, clauses=clauses[max(whole, default=0) :])
