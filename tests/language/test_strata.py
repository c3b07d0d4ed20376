import itertools

import pytest
from numpy.testing import assert_allclose

from compartmentc.model.expressions import ArrayLiteral, Index, Label, Loop, Ref, Sum, walk

AGE = "index age = child, adult, senior\n"
PLACE = "index place = north, south\n"


def test_the_specific_line_wins_in_any_order(values):
    lines = ["init S[age, place] = 1", "init S[adult, place] = 2", "init S[adult, south] = 3"]
    for order in itertools.permutations(lines):
        found = values(AGE + PLACE + "S[age, place] -> : 0\n" + "\n".join(order))
        assert_allclose(found["S"], [[1, 1], [2, 3], [1, 1]])


def test_a_diagonal_is_more_specific_than_its_matrix(values):
    found = values(PLACE + "let M[i, i] = 0 for i in place\nlet M[place, place] = 5")
    assert_allclose(found["M"], [[0, 5], [5, 0]])


def test_lists(values):
    found = values(
        AGE + "param a[age] = [1, 1/4, -2,]\nparam b[age] = [k, 2, 2*k]\nparam b[adult] = 7, k = 3"
    )
    assert isinstance(found.spec.quantities["a"].clauses[0].value, ArrayLiteral)
    assert_allclose(found["a"], [1, 0.25, -2])
    assert_allclose(found["b"], [3, 7, 6])


def test_a_list_fills_the_free_subscripts(values):
    found = values(
        AGE + PLACE + "param a[age, place] = [[1, 2], [3, 4], [5, 6]], a[age, south] = [7, 8, 9]"
    )
    assert_allclose(found["a"], [[1, 7], [3, 8], [5, 9]])


def test_sums(values):
    found = values(f"""{AGE}{PLACE}
        param x[age] = [1, 2, 4], w[age] = [3, 0, 1]
        param a[age, place] = [[1, 2], [3, 4], [5, 6]], b[place, age] = [[1, 0, 0], [0, 0, 1]]
        let weighted = sum(x*w)
        let share[age] = x[age]/sum(x)
        let against[age] = sum(x - x[age])
        let nested = sum(x*sum(x[age] for age in age))
        let others[age] = sum(x[o] for o in age where o != age)
        let turned = sum(a*b)
    """)
    assert found["weighted"] == 7
    assert_allclose(found["share"], [1 / 7, 2 / 7, 4 / 7])
    assert_allclose(found["against"], [4, 1, -5])
    assert found["nested"] == 49
    assert_allclose(found["others"], [6, 5, 3])
    assert found["turned"] == 7


def test_an_inner_loop_never_has_the_name_of_an_outer_one(model):
    spec = model(AGE + "param x[age], age2\nlet y[age] = sum(x*sum(x)*age2)")
    (clause,) = spec.lets[0].clauses
    sums = [node for node in walk(clause.value) if isinstance(node, Sum)]
    variables = [loop.variable for node in (clause, *sums) for loop in node.loops]
    assert len(set(variables) - {"age2"}) == 3


def test_numeric_labels_are_values(values):
    found = values("""
        index dose = 10, 2, 0.5
        let twice[dose] = 2*dose
        let low[dose] = dose < 5
        let second = twice[2.0]
    """)
    assert_allclose(found["twice"], [20, 4, 1])
    assert_allclose(found["low"], [0, 1, 1])
    assert found["second"] == 4


def test_a_flows_subscripts_follow_their_first_appearance(model):
    spec = model(
        AGE + PLACE + "move: S[b, age] -> S[a, age] : S[b, age] for a in place for b in place"
    )
    assert spec.flows[0].loops == (Loop("b", "place"), Loop("age", "age"), Loop("a", "place"))


def test_ageing_skips_the_last_label(values):
    found = values(AGE + "ageing: S[age] -> S[age+1] : S[age]*S[age+1]\ninit S[age] = [1, 2, 3]")
    assert_allclose(found["ageing"], [2, 6, 0])


@pytest.mark.parametrize(
    "line",
    [
        "let y[age] = S[age-1] if age != child else 0",
        "let y[age] = 0 if age == senior or t < 3 else S[age+1]",
        "let y[age] = S[age+2] if t > 3 and age == child else 0",
        "let y = sum(S[a+1] for a in age where not a == senior)",
        "let y[age] = sum(S[a+1] for a in age where a+1 == age)",
        "-> S[age] : S[age-1] where age != child",
        "let y[n] = 1 if n == 1 else z[n-1]\nlet z[n] = 0 if n >= 3 else w[n+1]\nparam w[n]",
    ],
)
def test_an_offset_that_is_guarded_is_allowed(model, line):
    spec = model(f"{AGE}index n = 1 to 3\ncompartment S[age]\n-> S[age] : 1\n{line}")
    assert len(spec.lets) + len(spec.flows) > 1


def test_a_guard_does_not_reach_into_an_integral(refusal):
    text = AGE + "S[age] -> : 0\noutput y[age] = cumulative(S[age-1]) if age != child else 0"
    assert refusal(text).code == "E216"


def test_implicit_names_take_their_dimensions_from_their_subscripts(model):
    spec = model(AGE + PLACE + "S[child, place] -> I[place] : beta[place]*S[child, place]")
    dimensions = {name: spec.quantities[name].dimensions for name in ("S", "I", "beta")}
    assert dimensions == {"S": ("age", "place"), "I": ("place",), "beta": ("place",)}


def test_data_by_age_are_never_set_against_a_pooled_name(model, refusal):
    text = AGE + "I[age] -> : I[age]\nobserve cases[age] ~ poisson({})"
    assert refusal(text.format("I")).code == "E210"
    (observation,) = model(text.format("I[age]")).observations
    assert observation.arguments == (Ref("I", (Index("age"),)),)


def test_scenarios_and_selections(model):
    spec = model(f"""{AGE}
        param b[age] = 1, k = 2
        f: S[age] -> I[age] : b[age]*S[age]
        scenario all "everyone": b = [1, 2, 3], I[child] = k
        fit b[adult], k
        infected I
        infections f[age]
    """)
    (scenario,) = spec.scenarios
    assert scenario.description == "everyone"
    assert [(each.name, each.clause.subscripts) for each in scenario.settings] == [
        ("b", (Index("age"),)),
        ("I", (Label(0),)),
    ]
    assert [(each.name, each.subscripts) for each in spec.fitted] == [("b", (Label(1),)), ("k", ())]
    assert spec.infections[0].subscripts == (Index("age"),)
