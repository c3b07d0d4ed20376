"""Make values a model's own, as if they had been written into its text."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from compartmentc.arguments import as_path
from compartmentc.diagnostics import InputError
from compartmentc.diagnostics.emit import announce
from compartmentc.engine.overrides import Slots
from compartmentc.inference.saved_fits import (
    named_overrides,
    read_saved,
    reuse_warnings,
    saved_values,
)
from compartmentc.model.elements import indices_of, loops_over
from compartmentc.model.expressions import ArrayLiteral, Label, Number
from compartmentc.model.spec import Settable, Spec
from compartmentc.model.statements import Clause


def with_params(spec: Spec, source: Any) -> Spec:
    """`source` is a fit, the path of a saved one, or values by name."""
    is_fit = hasattr(source, "estimates")
    if is_fit:
        saved = saved_values(source.to_dict(), "the fit")
    elif isinstance(source, Mapping):
        saved = saved_values(source, "the values")
    else:
        saved = read_saved(as_path("params", source))

    try:
        changed = with_overrides(spec, saved.values)
    except InputError as error:
        cause = error.diagnostics[0]
        raise InputError(replace(cause, message=f"in {saved.source}: {cause.message}")) from None
    warnings = tuple(reuse_warnings(saved, spec))
    # A Fit in hand has given its warnings already.
    announce(reuse_warnings(replace(saved, warnings=()), spec) if is_fit else warnings)
    return replace(changed, fit_warnings=spec.fit_warnings + warnings)


def with_overrides(spec: Spec, params: Mapping[str, Any] | None) -> Spec:
    slots = Slots(spec)
    overrides = slots.overrides(params)

    def changed(quantities: tuple[Settable, ...]) -> tuple[Settable, ...]:
        return tuple(
            _with_values(spec, quantity, overrides[slots.slices[quantity.name]])
            for quantity in quantities
        )

    return replace(
        spec,
        parameters=changed(spec.parameters),
        compartments=changed(spec.compartments),
        variables=changed(spec.variables),
        adopted=spec.adopted | named_overrides(slots, overrides),
    )


def _with_values(spec: Spec, quantity: Settable, values: np.ndarray) -> Settable:
    is_set, shape = ~np.isnan(values), spec.shape(quantity.dimensions)
    if shape and is_set.all():
        loops = loops_over(quantity.dimensions)
        table = ArrayLiteral(values.reshape(shape), indices_of(loops))
        return replace(quantity, clauses=(Clause(indices_of(loops), loops, table),))

    clauses = list(quantity.clauses if shape or not is_set.any() else ())
    for place in np.flatnonzero(is_set):
        positions = zip(quantity.dimensions, np.unravel_index(place, shape), strict=True)
        labels = tuple(Label(int(k), spec.dimensions[name].labels[k]) for name, k in positions)
        value = float(values[place])
        clauses.append(Clause(labels, (), Number(value, f"{value:.7g}")))
    return replace(quantity, clauses=tuple(clauses))
