"""Work a measure out from its readings, for all runs at once."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, cast

import numpy as np

from compartmentc.model import expressions as e
from compartmentc.model.elements import positions
from compartmentc.model.evaluation import evaluate
from compartmentc.model.spec import Spec
from compartmentc.model.statements import Dimension, Measure
from compartmentc.model.trees import map_children, names_in
from compartmentc.symbolic import algebra as a

_RUN = e.Loop("run'", "run'")


def work_out(
    spec: Spec, measure: Measure, known: Mapping[str, np.ndarray], runs: int
) -> np.ndarray:
    dimensions = {**spec.dimensions, _RUN.dimension: Dimension("run", cast(Any, range(runs)))}
    values = np.full((runs, spec.size(measure.dimensions)), np.nan)
    for clause in measure.clauses:
        value = evaluate(_by_run(clause.value), (_RUN, *clause.loops), dimensions, known)
        places = positions(spec, measure.dimensions, clause.subscripts, clause.loops)
        values[:, places] = value.reshape(runs, len(places))
    return values.reshape(runs, *spec.shape(measure.dimensions))


def _by_run(expr: e.Expr) -> e.Expr:
    """Give each name the run as its first subscript, and let comparisons pass undefined on."""
    expr = map_children(expr, _by_run)
    match expr:
        case e.Ref():
            return replace(expr, subscripts=(e.Each(_RUN.variable), *expr.subscripts))
        case e.Compare():
            return e.If(a.either(*map(a.is_undefined, expr.operands)), a.UNDEFINED, expr)
        case e.If() if names_in(expr.condition):
            return e.If(a.is_undefined(expr.condition), a.UNDEFINED, expr)
        case e.Logic():
            return e.If(a.either(*map(a.is_undefined, expr.operands)), a.UNDEFINED, expr)
    return expr
