"""Tables of the indices, the symbols and the parameters."""

import math

import numpy as np

from compartmentc.codegen.equations.document import (
    Block,
    Phrase,
    Section,
    Table,
    filled_table,
    in_a_list,
    say,
)
from compartmentc.codegen.equations.numbers import rounded, summary
from compartmentc.codegen.equations.system import has_formula
from compartmentc.codegen.notation import marks
from compartmentc.model import expressions as e
from compartmentc.model.elements import each_of, loops_over, positions
from compartmentc.model.evaluation import evaluate
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Dimension, Parameter, Quantity
from compartmentc.model.trees import free_variables, walk

_MOST_LABELS = 8
_MOST_ROWS, _MOST_COLUMNS = 10, 5
_HEADINGS = ("Parameter", "Value", "Unit", "Bounds", "Prior", "Description")


def legend_sections(spec: Spec) -> list[Section]:
    indices: list[list[Phrase]] = [
        [(marks.index_of(x.name),), (_labels(x),)] for x in spec.dimensions.values()
    ]
    described: list[list[Phrase]] = [
        [(_each(x),), (x.description,)]
        for x in spec.quantities.values()
        if x.description and not isinstance(x, Parameter) and getattr(x, "named", True)
    ]
    symbols = filled_table(("Symbol", "Meaning"), described) + filled_table(
        ("Index", "Labels"), indices
    )
    return [Section("Symbols", symbols), Section("Parameters", _parameters(spec))]


def _each(quantity: Quantity) -> e.Expr:
    loops = loops_over(quantity.dimensions)
    return marks.general(e.Ref(quantity.name, each_of(loops)), loops)


def _labels(dimension: Dimension) -> str:
    labels = dimension.labels
    if len(labels) <= _MOST_LABELS:
        return ", ".join(labels)
    return f"{', '.join(labels[:3])}, ..., {labels[-1]} ({len(labels)} in all)"


def _parameters(spec: Spec) -> list[Block]:
    if not any(
        x.clauses or x.description or x.unit or x.prior or _bounds(x) for x in spec.parameters
    ):
        names = in_a_list((_each(x),) for x in spec.parameters)
        return [say("No values are given for ", *names, ".")] if names else []

    rows, grids = [], list[Block]()
    for x in spec.parameters:
        value, grid = _value(spec, x)
        grids += grid
        prior = (e.Call(x.prior.family, tuple(map(rounded, x.prior.arguments))),) if x.prior else ()
        rows.append([(_each(x),), value, (x.unit,), _bounds(x), prior, (x.description,)])
    return filled_table(_HEADINGS, rows) + _conversions(spec) + grids


def _bounds(parameter: Parameter) -> Phrase:
    if all(map(math.isinf, parameter.bounds)):
        return ()
    low, high = map(rounded, parameter.bounds)
    return (low, " to ", high)


def _conversions(spec: Spec) -> list[Block]:
    scaled = [x for x in spec.parameters if x.scale != 1]
    if not scaled:
        return []
    factors = in_a_list((e.Ref(x.name), " by ", _factor(x.scale)) for x in scaled)
    lead_in = "In the equations a symbol is in the model's unit of time. "
    lead_in += "To get it, multiply the value of "
    return [say(lead_in, *factors, ".")]


def _factor(scale: float) -> e.Expr:
    if scale < 1 and math.isclose(float((inverse := rounded(1 / scale)).text), 1 / scale):
        return e.Product((rounded(1),), (inverse,))
    return rounded(scale)


def _value(spec: Spec, parameter: Parameter) -> tuple[Phrase, list[Block]]:
    """What stands in the table, and for a small matrix a table of its own."""
    clauses = parameter.clauses
    if has_formula(parameter) or not clauses:
        return ("by formula" if clauses else "not given",), []
    first = clauses[0]
    is_everywhere = len(clauses) == 1 and len(first.loops) == len(parameter.dimensions)
    if is_everywhere and not free_variables(first.value):
        return (first.value,), []

    values = _values(spec, parameter)
    labels = [spec.dimensions[name].labels for name in parameter.dimensions]
    files = {x.file for c in clauses for x in walk(c.value) if isinstance(x, e.Values) and x.file}
    source = f" ({', '.join(sorted(files))})" if files else ""
    if values.ndim == 1 and values.size <= _MOST_LABELS:
        return in_a_list((_cell(value),) for value in values), []
    if values.ndim == 2 and values.shape[0] <= _MOST_ROWS and values.shape[1] <= _MOST_COLUMNS:
        headings: list[Phrase] = [(_each(parameter),), *((label,) for label in labels[1])]
        rows = [
            [(label,), *((_cell(x),) for x in row)]
            for label, row in zip(labels[0], values, strict=True)
        ]
        return (f"below{source}",), [Table(headings, rows)]
    return (summary(values) + source,), []


def _cell(value: float) -> str | e.Expr:
    return "not given" if math.isnan(value) else rounded(value)


def _values(spec: Spec, parameter: Parameter) -> np.ndarray:
    dimensions = parameter.dimensions
    values = np.full(spec.size(dimensions), np.nan)
    for clause in parameter.clauses:
        places = positions(spec, dimensions, clause.subscripts, clause.loops)
        values[places] = evaluate(clause.value, clause.loops, spec.dimensions).ravel()
    return values.reshape(spec.shape(dimensions))
