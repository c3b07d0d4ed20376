"""Equilibria against algebra done by hand, and against long runs. Values are illustrative."""

import math

import numpy as np
import pytest
from pytest import approx
from r0_models import model_of

import compartmentc as cc

START = "init S = 990; init I = 10;"
SIS = START + "param beta = 0.3; param gamma = 0.1; S -> I : beta*S*I/N; I -> S : gamma*I;"
SEIR = "-> S : mu*N; S -> E : beta*S*I/N; E -> I : sigma*E; I -> R : gamma*I;" + "".join(
    f"{name} -> : mu*{name};" for name in "SEIR"
)
STRAINS = (
    "param b1 = 0.5; param b2 = 0.4; param k = 0; init S = 990; init A = 10;"
    "S -> A : b1*S*A/N; S -> B : b2*S*B/N; A -> S : 0.1*A; B -> S : 0.1*B; A -> B : k*A*B/N"
)


def verdicts(found):
    return [(each.kind, each.stability) for each in found]


def worked_out(formula, **values):
    """By the language itself, which shows that a formula can be pasted into a model."""
    lines = [f"param {name} = {value}" for name, value in values.items()]
    return model_of(";".join([*lines, "X -> : X", f"measure m = {formula}"])).measure()["m"]


def test_sis_by_hand():
    free, endemic = model_of(SIS).equilibria()
    assert verdicts([free, endemic]) == [("disease-free", "unstable"), ("endemic", "stable")]
    assert free.state == approx({"S": 1000, "I": 0})
    assert endemic.state == approx({"S": 1000 / 3, "I": 2000 / 3}, rel=1e-12)
    # The conserved total adds no eigenvalue of 0.
    assert [*free.eigenvalues, *endemic.eigenvalues] == approx([0.2, -0.2])
    assert endemic.formulas == {"S": "N*gamma/beta", "I": "N*(beta - gamma)/beta"}
    assert endemic.period is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "beta, expected",
    [
        (0.05, [("disease-free", "stable")]),
        (0.3 - 0.2, [("disease-free", "undecided")]),
        (0.1000001, [("disease-free", "unstable"), ("endemic", "stable")]),
    ],
)
def test_on_either_side_of_the_threshold(beta, expected):
    assert verdicts(model_of(SIS).equilibria({"beta": beta})) == expected


@pytest.mark.parametrize("people", [1e-6, 8e9])
def test_the_size_of_the_population_does_not_matter(people):
    [endemic] = model_of(SIS).equilibria({"S": people, "I": 0}).endemic
    assert endemic["I"] / people == approx(2 / 3, rel=1e-12)


def test_a_model_without_values_gives_formulas(caplog):
    [endemic] = model_of(SEIR).equilibria().endemic
    assert (endemic.state, endemic.stability) == ({}, None)
    assert "N816" in caplog.text
    r0 = 7 * 2 / ((2 + 0.01) * (3 + 0.01))
    found = worked_out(endemic.formulas["I"], N=500, beta=7, sigma=2, gamma=3, mu=0.01)
    assert found == approx(500 * 0.01 * (r0 - 1) / 7)


def test_plain_sir_has_a_continuum_and_no_endemic_state():
    [free] = cc.load("sir").equilibria()
    assert (free.continuum, free.stability, free["S"]) == (1, "unstable", approx(10001))
    assert free.eigenvalues == approx([0.4])
    assert cc.load("sir").equilibria({"beta": 0.05})[0].stability == "neutral"
    assert cc.load("seir_age").equilibria()[0].continuum == 3


def test_a_backward_bifurcation_has_two_endemic_states_below_the_threshold():
    model = model_of(
        START + "param beta = 0.9; param k = 3; S -> I : beta*(1 + k*I/N)*S*I/N; I -> S : I"
    )
    found = model.equilibria()
    assert model.r0().value < 1
    assert [each.stability for each in found] == ["stable", "unstable", "stable"]
    # 0.9 (1 + 3 i)(1 - i) = 1
    shares = sorted(np.roots([-2.7, 1.8, -0.1]))
    assert [each["I"] / 1000 for each in found.endemic] == approx(shares)
    formulas = [worked_out(each.formulas["S"], N=1, beta=0.9, k=3) for each in found.endemic]
    assert formulas == approx([1 - share for share in shares])
    assert "depends on the start" in found.summary()


def test_the_fitter_strain_excludes_the_other():
    found = model_of(STRAINS).equilibria().endemic
    assert [(x["A"], x["B"]) for x in found] == [approx((800, 0)), approx((0, 750))]
    assert [x.stability for x in found] == ["stable", "unstable"]


def test_superinfection_lets_strains_coexist():
    found = model_of(STRAINS).equilibria({"b2": 0.15, "k": 0.2})
    [stable] = [each for each in found if each.stability == "stable"]
    balance = [[0.5, 0, -0.2], [0.15, 0.2, 0], [1, 1, 1]]
    assert [stable[x] / 1000 for x in "SAB"] == approx(np.linalg.solve(balance, [0.1, 0.1, 1]))


def test_equal_strains_share_a_continuum():
    [both] = [x for x in model_of(STRAINS).equilibria({"b2": 0.5}) if x["A"] and x["B"]]
    assert (both.continuum, both.stability, both["A"] + both["B"]) == (1, "neutral", approx(800))


def test_logistic_hosts_and_a_count_of_the_dead():
    found = model_of(
        "init S = 10; init I = 1; -> S : 0.5*S*(1 - S/5e6); S -> I : 1e-6*S*I; I -> Dead : 0.8*I"
    ).equilibria()
    assert [each.kind for each in found] == ["disease-free", "endemic", "trivial"]
    assert found[1].state == approx({"S": 8e5, "I": 4.2e5})
    assert found[1].growing == approx({"Dead": 0.8 * 4.2e5})


@pytest.mark.slow
def test_rates_that_happen_to_be_equal_conserve_the_total():
    values = {"mu": 0.01, "b": 0.01, "beta": 0.5, "sigma": 1, "gamma": 0.1}
    model = model_of(START + SEIR.replace("mu*N", "b*N"))
    [endemic] = model.equilibria(values).endemic
    assert (endemic["S"], endemic.stability) == (approx(1000 * 1.01 * 0.11 / 0.5), "stable")
    assert not model.equilibria(values | {"b": 0.0100001}).endemic


def test_fast_flows_do_not_hide_slow_ones():
    model = model_of(
        START + "S -> A : 1e3*S; A -> S : 1e3*A; S -> I : 2*S*I/N; I -> R : 0.1*I; R -> S : 1e-5*R"
    )
    [endemic] = model.equilibria().endemic
    assert endemic["I"] == approx(900 / (1 + 1e4), rel=1e-7)
    assert endemic.stability == "stable"


def test_the_lorenz_system_has_three_unstable_equilibria():
    found = model_of(
        "variable x; variable y; variable z; init x = 1;"
        "x' = 10*(y - x); y' = x*(28 - z) - y; z' = x*y - 8/3*z"
    ).equilibria()
    assert sorted(each["x"] for each in found) == approx([-(72**0.5), 0, 72**0.5])
    assert {each.stability for each in found} == {"unstable"}
    roots = np.roots([1, 10 + 8 / 3 + 1, 38 * 8 / 3, 20 * 27 * 8 / 3])
    assert (found[0].period, found[0].damping_time) == (approx(math.tau / roots.imag.max()), None)


def test_inconclusive_eigenvalues_are_not_called_stable():
    centre = model_of("variable x; variable y; init x = 2; x' = x*(1 - y); y' = y*(x - 1)")
    assert centre.equilibria()[0].stability == "undecided"
    [free] = model_of(START + "S -> I : 0.03*S*sqrt(I); I -> S : I").equilibria().disease_free
    assert (free.stability, free.eigenvalues.size) == ("undecided", 0)


def test_imported_infection_leaves_no_disease_free_state():
    found = model_of(SIS + "S -> I : 1e-4*S").equilibria({"beta": 0.05})
    assert verdicts(found) == [("endemic", "stable")]


def test_an_empty_group_changes_nothing():
    [endemic] = (
        model_of(
            "index g = a, b; compartment S[g], I[g]; init S[a] = 999; init I[a] = 1;"
            "S[g] -> I[g] : 0.3*S[g]*sum(I[h]/(S[h] + I[h]) for h in g); I[g] -> S[g] : 0.1*I[g]"
        )
        .equilibria()
        .endemic
    )
    assert (endemic["I"], endemic.stability) == (approx([2000 / 3, 0]), "stable")


@pytest.mark.slow
def test_rates_are_held_at_a_time_with_a_warning():
    model = model_of(SIS.replace("beta*S", "(beta if t < 10 else 0.2)*S"))
    for at, infected in [(None, 2000 / 3), (50, 500)]:
        with pytest.warns(cc.CompartmentcWarning, match="W813"):
            assert model.equilibria(at=at).endemic[0]["I"] == approx(infected)
    with pytest.warns(cc.CompartmentcWarning, match="W814"):
        model_of(SIS + "every 7 from 0: I -> S : I/2").equilibria()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name, until", [("zbb", 3e4), ("tiesis", 1e3), ("core_groups", 2e3), ("children_adults", 5e5)]
)
def test_a_long_run_ends_at_the_stable_equilibrium(name, until):
    model = cc.load(name)
    free, endemic = model.equilibria()
    end = model.simulate(times=[until], rtol=1e-10).to_frame().iloc[-1]
    assert endemic.stability == "stable"
    assert endemic.state == approx({x: end[x] for x in model.states}, rel=1e-6)
    assert free.eigenvalues[0] == approx(model.r0().growth_rate)


@pytest.mark.parametrize(
    "text, code",
    [
        ("index a = 1 to 1001; compartment S[a]; S[a] -> : S[a]", "E810"),
        (SIS + "S -> R : 1e-6*S*cumulative(I)", "E811"),
        ("compartment A; init A = 1", "E811"),
        ("S -> I : beta*S*(1 - exp(-I/N)); I -> S : gamma*I", "E812"),
    ],
)
def test_refusals(text, code):
    with pytest.raises(cc.InputError, match=code):
        model_of(text).equilibria()
