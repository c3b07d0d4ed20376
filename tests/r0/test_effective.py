"""R(t) along a run."""

import json

import numpy as np
import pytest
from commandline import run_command
from r0_models import BY_AGE, RATES, SIR, START, VECTORS, model_of

import compartmentc as cc

TIMES = [0, 10, 25, 40, 80, 600]
RECOVERY = "I -> R : gamma*I"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flows", "expected"),
    [
        ("S -> I : beta*S*I/N;" + RECOVERY, lambda t, s, i: 3 * s),
        ("S -> I : beta*S*I*N^-1;" + RECOVERY, lambda t, s, i: 3 * s),
        ("S -> I : beta*S*I/N; I -> S : gamma*I", lambda t, s, i: 3 * s),
        ("S -> E : beta*S*I/N; E -> I : E;" + RECOVERY, lambda t, s, i: 3 * s),
        ("S -> I : (beta*I/N + 1e-3)*S;" + RECOVERY, lambda t, s, i: 3 * s),
        ("S -> I : beta*exp(-9*I/N)*S*I/N;" + RECOVERY, lambda t, s, i: 3 * s * np.exp(-9 * i)),
        ("S -> I : beta*S*I/(N + 5*I);" + RECOVERY, lambda t, s, i: 3 * s / (1 + 5 * i)),
        (
            "S -> I : (0.1 if t >= 25 else beta)*S*I/N;" + RECOVERY,
            lambda t, s, i: np.where(t >= 25, 1, 3) * s,
        ),
        (
            "S -> I : beta*S*I/N; I -> R : min(gamma*I, 20)",
            lambda t, s, i: 3 * s * np.maximum(1, 5 * i),
        ),
        (
            "a: S -> E : beta*S*I/N; b: E -> Q : 0.2*a; E -> I : E; infections a, b;" + RECOVERY,
            lambda t, s, i: 2.4 * s,
        ),
        (
            "variable W; W' = I - 2*W; S -> I : 2*beta*S*W/1000;" + RECOVERY,
            lambda t, s, i: 3 * s,
        ),
    ],
)
def test_against_the_formula(flows, expected):
    model = model_of(START + RATES + flows)
    run = model.simulate(times=TIMES)
    wanted = expected(run.t, run["S"] / 1000, run["I"] / 1000)
    assert model.rt(times=TIMES).values == pytest.approx(wanted, rel=1e-6)


def test_it_is_one_at_the_peak_and_at_an_endemic_equilibrium():
    model = model_of(SIR)
    peak = model.simulate(until=99).peak("I").time
    assert model.rt(times=[peak]).values == pytest.approx([1], rel=1e-5)
    assert model_of(VECTORS).rt(times=[2000]).values == pytest.approx([1], rel=1e-5)


def test_with_reinfection_it_is_still_one_at_the_equilibrium():
    model = model_of(
        START + "-> S : 20; S -> E : S*I/N; E -> I : 0.01*E + 0.3*E*I/N;"
        "S -> : 0.02*S; E -> : 0.02*E; I -> : 0.1*I"
    )
    assert model.rt(times=[5000]).values == pytest.approx([1], rel=1e-5)


@pytest.mark.parametrize("children", [1000, 0])
def test_each_group_is_depleted_on_its_own(children):
    model, params = model_of(BY_AGE), {"pop[child]": children}
    shares = model.simulate(params, times=TIMES)["S"] / [1000, 3000]
    wanted = [max(np.linalg.eigvals(0.2 * s[:, None] * [[8, 3], [1, 3]])) for s in shares]
    assert model.rt(params, times=TIMES).values == pytest.approx(wanted)


def test_a_strain_meets_those_who_have_had_the_other():
    """Both have R0 = 3. Everyone has had the first, which protects 80% against the second."""
    model = model_of(
        "init R1 = 1000; S -> I1 : 0.3*S*I1/N; S -> I2 : 0.3*S*I2/N; R1 -> I2 : 0.2*0.3*R1*I2/N;"
        "I1 -> R1 : 0.1*I1; I2 -> R2 : 0.1*I2"
    )
    course = model.rt(times=[0, 50])
    assert model.r0().value == pytest.approx(3)
    assert course.chains == {"I1": pytest.approx([0, 0]), "I2": pytest.approx([0.6, 0.6])}
    assert list(course.to_frame()) == ["t", "Rt", "Rt(I1)", "Rt(I2)"]


def test_times_without_recovery_are_undefined():
    model = model_of(START + "S -> I : 0.3*S*I/N; I -> R : (0.1 if t > 5 else 0)*I")
    with pytest.warns(cc.CompartmentcWarning, match="W723"):
        assert np.isnan(model.rt(times=[0, 9]).values).tolist() == [True, False]


def test_the_command_gives_a_table_and_a_plot(tmp_path):
    picture = tmp_path / "rt.png"
    printed = run_command("r0", "sir", "--times", "0,5", "--json", "--plot", str(picture))
    assert json.loads(printed.out) == cc.load("sir").rt(times=[0, 5]).to_dict()
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_mixing_weights_that_count_the_infected():
    model = model_of(
        "index g = low, high; compartment S[g], I[g]; param c[g] = [1, 6]; init S[g] = 500;"
        "init I[high] = 5; let N[g] = S[g] + I[g]; let weight[g] = c[g]*N[g]/sum(c*N);"
        "S[g] -> I[g] : 0.1*c[g]*S[g]*sum(weight[b]*I[b]/N[b] for b in g); I[g] -> S[g] : 0.2*I[g]"
    )
    susceptible = model.simulate(times=TIMES)["S"]
    wanted = 0.5 * susceptible @ [1, 36] / (500 + 6 * 505)
    assert model.rt(times=TIMES).values == pytest.approx(wanted, rel=1e-9)


def test_a_running_total_beside_a_variable():
    model = cc.parse(
        "init S = 99, I = 1\nvariable A\nA' = cumulative(I)/1000 - A\n"
        "S -> I : 2*S*I/N/(1 + A + cumulative(I)/50)\nI -> R : I"
    )
    run = model.simulate(times=[0, 2, 5])
    # R' = I, so R is the running total.
    expected = 2 * run["S"] / 100 / (1 + run["A"] + run["R"] / 50)
    assert model.rt(times=[0, 2, 5]).values == pytest.approx(expected, rel=1e-6)
