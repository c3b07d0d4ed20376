"""The probability of a major outbreak, against the generating functions worked out by hand."""

import numpy as np
import pytest
from commandline import run_command
from pytest import approx
from scipy.optimize import brentq

import compartmentc as cc

pytestmark = pytest.mark.filterwarnings("error::compartmentc.CompartmentcWarning")

SIR = """
compartment S, I, R
param beta = 0.3
param gamma = 0.1
let N = S + I + R
init S = 999
init I = 1
S -> I : beta*S*I/N
I -> R : gamma*I
"""


def least_root(generating_function):
    return brentq(lambda q: generating_function(q) - q, 0, 1 - 1e-6, xtol=1e-15)


@pytest.mark.parametrize("r0", [1 + 1e-9, 1.001, 3, 1e6])
@pytest.mark.parametrize("first", [1, 4])
def test_sir_dies_out_with_the_chance_one_over_r0_for_each_case(r0, first):
    result = cc.parse(SIR).takeoff({"beta": r0, "gamma": 1, "I": first})
    assert result.probability == approx(-np.expm1(-first * np.log(r0)), rel=1e-6, abs=0)
    assert result.extinction == approx(r0**-first, abs=1e-13)


@pytest.mark.parametrize("beta", [0.05, 0.1])
def test_there_is_no_chance_at_all_up_to_the_threshold(beta):
    assert cc.parse(SIR).takeoff({"beta": beta}).probability == 0


def test_gonorrhoea_from_one_man_and_from_three():
    result = run_command("takeoff", "gonorrhoea", "--json").json()
    assert 1 - result["from_one"]["Ym"] == approx(0.3869048, abs=5e-8)
    assert result["extinction"] == approx(0.05791782, abs=5e-9)
    assert result["initial"] == {"Ym": 3, "Yf": 0}
    assert cc.load("gonorrhoea").takeoff(scenario="some_partners").probability == 0


def test_a_latent_case_must_first_live_to_be_infectious():
    result = cc.parse("""
        compartment S, E, I, R
        let N = S + E + I + R
        init S = 1000
        init E = 2
        init I = 1
        S -> E : 2*S*I/N
        E -> I : 0.3*E
        E ->   : 0.1*E
        I -> R : 0.5*I
    """).takeoff()
    from_i = 1 - 1 / (0.75 * 2 / 0.5)
    assert result.from_one == approx({"E": 0.75 * from_i, "I": from_i}, rel=1e-12)
    assert result.extinction == approx((1 - 0.75 * from_i) ** 2 * (1 - from_i), rel=1e-12)


def test_stages_make_the_offspring_negative_binomial():
    result = cc.parse("""
        index stage = 1 to 4
        compartment S, I[stage], R
        init S = 1000
        init I[1] = 1
        S -> I[1] : 2*S*sum(I)/(S + sum(I) + R)
        I[stage] -> I[stage+1] : 4*I[stage]
        I[4] -> R : 4*I[4]
    """).takeoff()
    assert result.extinction == approx(least_root(lambda q: (1 + 2 * (1 - q) / 4) ** -4), rel=1e-10)


def test_a_vector_and_a_host_have_chances_of_their_own():
    result = cc.parse("""
        compartment Sh, Ih, Rh, Sv, Iv
        let H = Sh + Ih + Rh
        init Sh = 999
        init Ih = 1
        init Sv = 5000
        Sh -> Ih : 0.05*Iv*Sh/H
        Ih -> Rh : 0.2*Ih
        -> Sv : 500
        Sv -> Iv : 0.2*Sv*Ih/H
        Sv -> : 0.1*Sv
        Iv -> : 0.1*Iv
    """).takeoff()
    # Bartlett's result, from the vectors that a host infects and the hosts that a vector does.
    host, vector = 0.2 * 5 / 0.2, 0.05 / 0.1
    excess = host * vector - 1
    expected = {"Ih": excess / (vector * (1 + host)), "Iv": excess / (host * (1 + vector))}
    assert result.from_one == approx(expected, rel=1e-9)


def test_strata_follow_who_infects_whom():
    result = cc.parse("""
        index age = child, adult
        compartment S[age], I[age], R[age]
        param C[age, age] = [[8, 3], [1, 3]]
        let N[age] = S[age] + I[age] + R[age]
        init S[child] = 1000
        init S[adult] = 2999
        init I[adult] = 1
        S[age] -> I[age] : 0.05*S[age]*sum(C[age, b]*I[b]/N[b] for b in age)
        I[age] -> R[age] : 0.25*I[age]
    """).takeoff()
    people = np.array([1000, 3000])
    caused = 0.05 / 0.25 * np.array([[8, 3], [1, 3]]) * people[:, None] / people
    q = np.zeros(2)
    for _ in range(2000):
        q = 1 / (1 + (1 - q) @ caused)
    assert list(result.from_one.values()) == approx(1 - q, rel=1e-10)


def test_an_event_may_infect_several_at_once():
    text = SIR.replace("S -> I : beta*S*I/N", "3 S -> 3 I : beta/3*S*I/N")
    expected = least_root(lambda q: (1 + q**4) / 2)
    assert cc.parse(text).takeoff().extinction == approx(expected, rel=1e-10)


def test_what_is_shed_counts_though_it_is_no_new_infection():
    result = cc.parse("""
        compartment S, I, R, W
        init S = 999
        init I = 1
        S -> I : 0.0001*S*W
        I -> R : I
        -> W : 30*I
        W -> : W
    """).takeoff()
    expected = least_root(lambda q: 1 / (1 + 30 * (1 - 1 / (1 + 0.1 * (1 - q)))))
    assert result.extinction == approx(expected, rel=1e-10)


def test_a_strain_that_cannot_spread_has_no_chance_beside_one_that_can():
    result = cc.parse("""
        compartment S, A, B, R
        let N = S + A + B + R
        init S = 1000
        init B = 5
        S -> A : 4*S*A/N
        S -> B : 0.9*S*B/N
        A -> R : A
        B -> R : B
    """).takeoff()
    assert (result.from_one, result.probability) == ({"A": approx(0.75), "B": 0}, 0)


def test_those_who_start_immune_are_not_passed_over_in_silence():
    with pytest.warns(cc.CompartmentcWarning) as heard:
        result = cc.parse(SIR).takeoff({"S": 499, "R": 500})
    assert "W727" in str(heard[0].message)
    assert "W673" in str(heard[1].message) and "0.3333333" in str(heard[1].message)
    assert (result.probability, result.at_start) == approx((2 / 3, 1 / 3))


@pytest.mark.parametrize("first", ["0", "0.5"])
def test_without_whole_first_cases_the_chance_is_from_one(first):
    result = run_command("takeoff", "sir", "--set", f"I={first}", "--json")
    assert "N671" in result.err
    assert result.json()["probability"] is None
    assert result.json()["from_one"] == {"I": approx(0.8)}


def test_rates_are_enough_where_the_population_does_not_matter():
    model = cc.parse("S -> I : beta*S*I/N\nI -> R : gamma*I")
    assert model.takeoff({"beta": 2, "gamma": 1, "I": 2}).probability == approx(0.75)
    with pytest.raises(cc.InputError, match="E710.*gamma"):
        model.takeoff({"beta": 2})


@pytest.mark.parametrize(
    ("lines", "reason"),
    [
        ("variable W\nW' = I - W\nS -> I : 0.001*S*W", "W is a variable"),
        ("S -> 0.5 I : 0.1*S*I/N", "moves part of a person"),
        ("param less = -0.01\nS -> I : less*S*I/N", "runs backwards"),
    ],
)
def test_what_is_no_branching_process_is_refused(lines, reason):
    with pytest.raises(cc.InputError, match=f"E670.*{reason}"):
        cc.parse(SIR + lines).takeoff()
