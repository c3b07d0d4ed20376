"""What a formula reads, through the lets and flows that it names."""

from collections.abc import Iterable

from compartmentc.model.expressions import Expr
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Flow, Let, Parameter, Quantity
from compartmentc.model.trees import names_in


def formulas_of(quantity: Quantity | None) -> list[Expr]:
    """What its name stands for in a formula. A state stands for itself, and has none."""
    if isinstance(quantity, Flow):
        return [quantity.rate]
    return (
        [each.value for each in quantity.clauses] if isinstance(quantity, Let | Parameter) else []
    )


def names_behind(spec: Spec, formulas: Iterable[Expr], opaque: str = "") -> list[str]:
    """The nearest first. The name `opaque` is not looked into."""
    found = list(dict.fromkeys(name for formula in formulas for name in names_in(formula)))
    seen = set(found)
    for name in found:
        for formula in formulas_of(spec.quantities[name]) if name != opaque else ():
            fresh = [each for each in names_in(formula) if each not in seen]
            seen.update(fresh)
            found += fresh
    return found
