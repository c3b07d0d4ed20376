"""The comment beside a quantity's line: its arrow, description, unit and dimensions."""

from compartmentc.model.expressions import Label, Subscript
from compartmentc.model.spec import Spec
from compartmentc.model.statements import End, Flow, Parameter


def remark_on(spec: Spec, name: str) -> str:
    quantity = spec.quantities.get(name)
    if quantity is None:
        return ""
    parts = [quantity.description]
    if isinstance(quantity, Flow):
        sides = (quantity.sources, quantity.targets)
        arrow = " -> ".join(" + ".join(_end(spec, end) for end in side) for side in sides)
        parts.insert(0, arrow.strip())
    elif quantity.dimensions:
        parts.append(f"by {' x '.join(quantity.dimensions)}")
    if isinstance(quantity, Parameter) and quantity.unit:
        parts.append(f"given in {quantity.unit}")
    return ", ".join(filter(None, parts))


def _end(spec: Spec, end: End) -> str:
    def written(subscript: Subscript, dimension: str) -> str:
        if isinstance(subscript, Label):
            return spec.dimensions[dimension].labels[subscript.position]
        return subscript.variable + (f"{subscript.offset:+}" if subscript.offset else "")

    name = end.compartment.name
    inside = ", ".join(map(written, end.compartment.subscripts, spec.quantities[name].dimensions))
    return ("" if end.count == 1 else f"{end.count:g} ") + (f"{name}[{inside}]" if inside else name)
