"""What R0 says it rests on, and when it asks instead of guessing."""

import json

import numpy as np
import pytest
from commandline import run_command

from compartmentc.engine.evaluator import Evaluator
from compartmentc.language import parse
from compartmentc.r0.linearisation import linearise
from compartmentc.standalone.disease_free import basic_reproduction_number
from compartmentc.standalone.next_generation import next_generation

FLOWS = "S -> I : beta*S*I/N; I -> R : gamma*I;"
VALUES = "param beta = 0.3; param gamma = 0.1;"
START = "init S = 999; init I = 1;"
SIR = FLOWS + VALUES + START
TWO_STRAINS = (
    "init S = 10; init A = 990; S -> I : 0.3*S*I/N; S -> J : 0.3*S*J/N; A -> J : 0.06*A*J/N;"
    "I -> A : 0.1*I; J -> R : 0.1*J"
)


def codes(result):
    return [note.code for note in result.notes]


def test_the_number_comes_before_a_long_formula(r0_of):
    name = "b" * 200
    lines = r0_of(SIR.replace("beta", name)).summary().splitlines()
    assert lines[:2] == ["R0 = 3", f"   = {name}/gamma"]


def test_two_lines_give_a_formula_and_no_number(r0_of):
    result = r0_of(FLOWS)
    assert (result.value, result.formula, result.infected) == (None, "beta/gamma", ["I"])
    assert result.latex == r"\frac{\beta}{\gamma}"
    assert codes(result) == ["N730"]


@pytest.mark.parametrize("more", ["", "R -> S : 0.01*R"])
def test_everyone_is_susceptible_though_other_equilibria_exist(r0_of, more):
    result = r0_of(SIR + more)
    assert result.summary().startswith("R0 = beta/gamma = 3\n")
    assert "S = N = 1000" in result.summary()


@pytest.mark.parametrize(
    "more", ["", START + "param w; R -> S : w*R", "param pop; init S = pop - 5"]
)
def test_a_value_that_r0_does_not_need_may_be_missing(r0_of, more):
    assert r0_of(FLOWS + VALUES + more).value == pytest.approx(3)


@pytest.mark.parametrize(
    ("more", "formula", "value"),
    [
        ("", "beta*N/gamma", None),
        ("param pop; init I = 5; init S = pop - I", "beta*pop/gamma", None),
        ("param pop = 20; init I = 5; init S = pop - I", "beta*pop/gamma", 60),
    ],
)
def test_mass_action_needs_the_population(r0_of, more, formula, value):
    result = r0_of("S -> I : beta*S*I; I -> R : gamma*I;" + VALUES + more)
    assert (result.formula, result.value) == (formula, pytest.approx(value))


def test_names_mean_nothing(r0_of):
    result = r0_of("I -> S : β*I*S/N; S -> E : lambda*S", {"β": 6, "lambda": 4})
    assert (result.infected, result.formula, result.value) == (["S"], "β/lambda", 1.5)


def test_units_are_converted(r0_of):
    text = "time 0 to 9 unit day; param beta = 0.3 unit 1/day; param gamma = 0.7 unit 1/week;"
    result = r0_of(text + FLOWS + START)
    assert (result.formula, result.value) == ("beta/gamma", pytest.approx(3))


def test_switches_are_taken_at_the_start(r0_of):
    text = "time 0 to 99 start t0; param t0; S -> I : (0.3 if t < 20 else 0.2)*S*I/N; I -> R : I/10"
    assert r0_of(text, {"t0": 0}).value == pytest.approx(3)
    assert r0_of(text, {"t0": 30}).value == pytest.approx(2)
    assert "at the start, t = 30" in r0_of(text, {"t0": 30}).summary()


@pytest.mark.parametrize("rate", ["0*S*I/N + beta*S*I/N", "(0.3 if t > 5 else beta)*S*I/N"])
def test_no_transmission_gives_zero_with_a_warning(r0_of, rate):
    result = r0_of(f"S -> I : {rate}; I -> R : 0.1*I;" + START, {"beta": 0})
    assert (result.value, result.infected, codes(result)) == (0, ["I"], ["W721"])


def test_a_rate_of_zero_keeps_its_place_in_the_formula(r0_of):
    result = r0_of(SIR + "param w = 0; I -> Q : w*I")
    assert (result.formula, result.value) == ("beta/(gamma + w)", pytest.approx(3))


def test_a_relapse_rate_of_zero_does_not_make_infection_endless(r0_of):
    result = r0_of(SIR + "param r = 0; R -> I : r*R")
    assert (result.formula, result.value) == ("beta/gamma", pytest.approx(3))
    assert "The formula takes r to be 0." in result.assumptions


def test_a_stated_disease_free_state_is_used_as_it_is(r0_of):
    result = r0_of(SIR + "param p = 0.4; disease_free S = (1 - p)*N, R = p*N")
    assert (result.formula, result.value) == ("beta*(1 - p)/gamma", pytest.approx(1.8))


def test_a_model_with_no_susceptible_compartment(r0_of):
    """Ross-Macdonald in shares, whose R0 per generation is the root of the classical one."""
    text = "men: -> x : a*b*m*y*(1 - x); x -> : r*x; flies: -> y : a*c*x*(1 - y); y -> : g*y;"
    values = {"a": 0.3, "b": 0.5, "c": 0.4, "m": 10, "r": 0.01, "g": 0.1}
    result = r0_of(text + "infections men, flies", values)
    assert result.value == pytest.approx((10 * 0.3**2 * 0.5 * 0.4 / (0.01 * 0.1)) ** 0.5)


def test_an_equilibrium_that_empties_a_class_draws_a_warning(r0_of):
    result = r0_of(SIR + "S -> V : 0.01*S; V -> I : 0.2*beta*V*I/N")
    assert result.value == pytest.approx(0.6)
    assert codes(result) == ["W720"]
    assert "would be 3" in result.notes[0].message


@pytest.mark.parametrize("births", [0.01, 0.03])
def test_a_population_that_grows_or_dwindles_is_taken_at_the_start(r0_of, births):
    result = r0_of(f"{START} -> S : {births}*S; S -> : 0.02*S; S -> I : S*I/1000; I -> : 0.5*I")
    assert result.value == pytest.approx(2)
    assert "initial population with no one infected: S = 1000" in result.summary()


def test_slow_and_fast_flows_both_reach_equilibrium(r0_of):
    result = r0_of(
        "init S = 1; -> S : 100; S -> : 1e-5*S; S -> H : 1000*S; H -> S : 3000*H;"
        "S -> I : 1e-7*S*I; I -> : 0.5*I"
    )
    assert result.value == pytest.approx(2, rel=1e-6)


@pytest.mark.parametrize(
    ("code", "words", "text"),
    [
        ("E700", "infected E, I", "init A = 1; A -> B : 0.1*A"),
        ("E700", "infected E, I", "-> x : y*(1 - x); x -> : x; -> y : x*(1 - y); y -> : y"),
        ("E701", "infections", "-> x : y; x -> : x; -> y : x; y -> : y; infected x, y"),
        ("E702", "proportion to I", START + "S -> I : S*I^0.97/N; I -> R : I"),
        ("E702", "proportion to I", START + "S -> I : S*I/N; I -> R : I + (2 if I > 0 else 0)"),
        ("E702", "0/0", FLOWS + START + "param beta = 0; param gamma = 0"),
        ("E702", "nobody", SIR + "disease_free S = 0"),
        ("E703", "negative", START + "a: S -> I : S*I/N; b: I -> R : 2*I; infections a, b"),
        ("E705", "in I", START + "S -> I : S*I/N"),
        ("E705", "in I, R", SIR + "R -> I : 0.07*R"),
        ("E705", "in W", START + "S -> I : S*W; I -> R : I; -> W : I + 2*W; W -> : W"),
        ("E706", "E can lead", START + "S -> E : S*I/N; E -> I : E; I -> R : I; infected I"),
        ("E707", "disease_free", SIR + "init U = 999; init R = 2000; U -> I : 5*beta*U*I/N"),
        ("E708", "I cannot be 5", SIR + "disease_free I = 5"),
        ("E708", "S cannot be -0.2", SIR + "disease_free S = gamma - beta"),
        ("E709", "30,000", "index k = 1 to 200; compartment S[k, k]; S[1, 1] -> : S[1, 1]"),
        ("E710", "no value for T", START + "S -> I : (2 if t < T else 1)*S*I/N; I -> R : I"),
    ],
)
def test_refusals(refusal_of, code, words, text):
    error = refusal_of(text)
    assert error.code == code
    assert words in str(error)


def test_past_infection_does_not_lower_r0(r0_of):
    assert "largest of 3 (I), 3 (J)" in r0_of(TWO_STRAINS).summary()


def test_the_matrix_can_be_taken_at_any_state():
    spec = parse(TWO_STRAINS.replace(";", "\n"))
    evaluator = Evaluator(spec)
    overrides = evaluator.slots.overrides()
    state = 1000.0 * (np.array(spec.state_names) == "A")
    transmission = linearise(spec, overrides).ngm.transmission
    matrices = next_generation(evaluator.at(overrides), transmission, 0, state)
    assert matrices.spectral_radius() == pytest.approx(0.6)


def test_the_structure_holds_at_other_values():
    spec = parse(
        "param eta = 0\ninit S = 9\nS -> I : S*(I + eta*Q)/N\nI -> Q : 0.5*I\nQ -> R : 0.25*Q"
    )
    evaluator = Evaluator(spec)
    transmission = linearise(spec, evaluator.slots.overrides()).ngm.transmission
    point = evaluator.at(evaluator.slots.overrides({"eta": 0.5}))
    assert basic_reproduction_number(point, transmission, 0, point.initial) == pytest.approx(4)


def test_the_command_gives_json():
    printed = json.loads(run_command("r0", "sir_isolation", "--json").out)
    assert printed["r0"] == pytest.approx(0.27 / (0.17 + 0.05))
    assert (printed["formula"], printed["infected"]) == ("beta/(omega + gamma)", ["I"])


def test_a_strain_without_values_may_be_the_fittest(r0_of):
    result = r0_of(SIR + "param b; S -> J : b*S*J/N; J -> R : J")
    assert (result.formula, result.value) == ("max(beta/gamma, b)", None)


def test_a_latent_stage_is_missed_though_people_start_in_it(refusal_of):
    text = SIR + "S -> E : S*I/N; E -> I : E; init E = 5; infected I"
    assert refusal_of(text).code == "E706"


def test_infected_admissions_are_not_taken_for_transmission(r0_of, refusal_of):
    ward = (
        "init U = 95; init C = 5; -> U : (1 - a)*0.1*N; -> C : a*0.1*N;"
        "U -> C : 0.3*U*C/N; U -> : 0.1*U; C -> : 0.1*C"
    )
    assert refusal_of(ward, {"a": 0.05}).code == "E711"
    assert r0_of(ward, {"a": 0}).value == pytest.approx(3)


def test_awareness_that_spreads_can_be_left_out(r0_of):
    text = SIR + "init A = 1; S -> A : 0.5*S*A/N; A -> S : 0.1*A; A -> I : 0.2*beta*A*I/N;"
    assert "'infected' line" in r0_of(text).summary()
    assert r0_of(text + "infected I").value == pytest.approx(3 * (0.2 + 0.8 * 0.2))


@pytest.mark.parametrize(
    "flows",
    ["-> I : beta*I*(1 - I); I -> : gamma*I", "-> I : beta*I*(1 - I - R); I -> R : gamma*I"],
)
def test_the_susceptibles_may_be_implied(r0_of, flows):
    result = r0_of(f"{VALUES} init I = 0.01; {flows}; infected I")
    assert (result.formula, result.value) == ("beta/gamma", pytest.approx(3))
