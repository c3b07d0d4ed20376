"""A scenario is the same model with some values replaced."""

from dataclasses import replace
from typing import TypeVar

from compartmentc.diagnostics import listing, refuse, suggest
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Quantity, Scenario

Settable = TypeVar("Settable", bound=Quantity)


def with_scenario(spec: Spec, name: str | None) -> Spec:
    if name is None:
        return spec
    settings = find_scenario(spec, name).settings

    def changed(quantities: tuple[Settable, ...]) -> tuple[Settable, ...]:
        return tuple(
            replace(q, clauses=q.clauses + tuple(s.clause for s in settings if s.name == q.name))
            for q in quantities
        )

    return replace(
        spec,
        parameters=changed(spec.parameters),
        compartments=changed(spec.compartments),
        variables=changed(spec.variables),
    )


def find_scenario(spec: Spec, name: str) -> Scenario:
    known = {scenario.name: scenario for scenario in spec.scenarios}
    if name not in known:
        otherwise = f"The scenarios are {listing(known)}." if known else "The model has none."
        hint = suggest(str(name), known, otherwise)
        raise refuse("E607", f"there is no scenario '{name}'", hint=hint)
    return known[name]
