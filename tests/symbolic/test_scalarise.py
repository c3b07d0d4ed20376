import itertools

import numpy as np
import pytest

from compartmentc.codegen.notation.plain import plain_text
from compartmentc.language import parse
from compartmentc.model.evaluation import evaluate
from compartmentc.model.expressions import free_variables
from compartmentc.symbolic.scalarise import BudgetExceeded, Scalariser

MODEL = """
index a = 1, 2, 5
ageing: S[a] -> S[a+1] : 2*S[a]
"""


def model(statements):
    spec = parse(MODEL + statements)
    return spec, spec.quantities["x"]


@pytest.mark.parametrize(
    ("statements", "expected"),
    [
        ("output x[a] = a*S[a]", ["1*S[1]", "2*S[2]", "5*S[5]"]),
        ("output x[a] = sum(S[j] for j in a where j < a)", ["0", "S[1]", "S[1] + S[2]"]),
        ("output x[a] = S[a] if a == 2 else t", ["t", "S[2]", "t"]),
        ("output x[a] = a if t > a else 0", [f"{k} if t > {k} else 0" for k in (1, 2, 5)]),
        ("output x[a] = ageing[a]", ["ageing[1]", "ageing[2]", "0"]),
        ("let x[a] = [7, 8, 9]\nlet x[2] = t", ["7", "t", "9"]),
    ],
)
def test_each_element_is_written_without_indices(statements, expected):
    spec, x = model(statements)
    assert [plain_text(Scalariser(spec).definition(x, (k,)), spec) for k in range(3)] == expected


def test_elements_have_the_values_of_the_indexed_expression():
    body = "S[k]^j/(i + S[j]) if k > i or S[k] < 1 else (i == j) - S[i]"
    spec, x = model(f"output x[i, j] = sum({body} for k in a where k != j) for i in a for j in a")
    (clause,) = x.clauses
    values = {"S": np.array([0.5, 1.5, 2.5])}
    expected = evaluate(clause.value, clause.loops, spec.dimensions, values)
    for index in itertools.product(range(3), repeat=2):
        scalar = Scalariser(spec).definition(x, index)
        assert not free_variables(scalar)
        assert evaluate(scalar, values=values) == pytest.approx(expected[index], rel=1e-14)


def test_a_budget_stops_a_sum_that_is_too_long_even_if_its_filter_passes_nothing():
    spec, x = model("index b = 1 to 1000\noutput x = sum(t for i in b for j in b where i + j < 0)")
    scalariser = Scalariser(spec, budget=100)
    with pytest.raises(BudgetExceeded):
        scalariser.definition(x, ())
    assert scalariser.spent == 101
