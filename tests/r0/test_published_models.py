"""Models from the literature, against values recomputed from their published equations."""

import re
from dataclasses import replace

import pytest

import compartmentc as cc
from compartmentc.diagnostics.emit import capture_diagnostics
from compartmentc.engine.overrides import Slots
from compartmentc.language import load
from compartmentc.r0.result import reproduction_of

TIESIS = """
index g = high, middle, low
compartment x[g], y[g], z[g]
param size[g] = [2000, 10000, 50000]; param seed[g] = [20, 10, 5]
param b[g, g] = [[200, 10, 2], [50, 170, 18], [50, 90, 70]]
param risk[g, g] = [[0.005, 0.002, 0.002], [0.002, 0.002, 0.002], [0.002, 0.002, 0.002]]
param k; param lambda; param E; param uy = 0
init y[g] = seed[g]; init x[g] = size[g] - y[g]
let F[g] = x[g]/(x[g] + y[g])*sum(b[g, j]*risk[g, j]*(1 - 0.9*lambda)*y[j] for j in g)
-> x[g] : 0.04*size[g]; -> y[g] : uy
infection: x[g] -> y[g] : F[g]
tracing: y[g] -> z[g] : 0.5*E*F[g]
y[g] -> z[g] : (0.5*k + 0.03 + 0.5*0.1)*y[g]
x[g] -> : 0.04*x[g]; y[g] -> : 0.06*y[g]; z[g] -> : 0.06*z[g]
"""

POLLACK_HEIMER = """
param theta = 0.5; param delta = 1/4000; param lambda = 1/7; param beta = 0.75; param mu = 1/400
param kappa; param M; init S = 1900; init I = 100
-> S : theta; S -> I : kappa*lambda*I/N*(N - beta*M)*(1 - I/N)
S -> : delta*S + mu*M*S/N; I -> : delta*I + mu*M*I/N
"""

OTHERS = {
    "competition": (
        4,
        "init S = 0.79; init I = 0.01; -> S : 0.05*S; S -> : 0.05*S^2; S -> I : 0.4*S*I;"
        "I -> : 0.1*I + 0.1*I^2",
    ),
    "MSEIR": (
        9.610104,
        "param d = 1/70; init S = 0.9999; init I = 0.0001; -> M : d*(N - S); -> S : d*S;"
        "M -> S : 2*M; S -> E : 500*S*I/N; E -> I : 52*E; I -> R : 52*I;"
        + "".join(f"{name} -> : d*{name};" for name in "MSEIR"),
    ),
    "core groups": (
        4.657667,
        "index g = core, bridge, general; compartment S[g], I[g]; param n[g] = [0.01, 0.04, 0.95];"
        "param beta[g, g] = [[0.6, 0.1, 0], [0.025, 0.15, 0.095], [0, 0.004, 0.05]];"
        "init I[core] = 0.0001; init S[g] = n[g] - I[g]; -> S[g] : 0.03*n[g];"
        "S[g] -> I[g] : S[g]*sum(beta[g, j]*I[j]/(S[j] + I[j]) for j in g);"
        "S[g] -> : 0.03*S[g]; I[g] -> : 0.13*I[g]",
    ),
    "SID": (
        5,
        "init S = 10000; init I = 1; S -> I : 0.5*S*I/(S + I); I -> Dead : I/10",
    ),
    "open SIR": (
        5,
        "init S = 100000; init I = 1; S -> I : 0.1*S*I/N; I -> R : I/50; R -> S : R/18250",
    ),
    "vaccination at a fixed rate": (
        0.47 / 0.39,
        "init I = 0.003052; init S = 1 - I; S -> I : 0.47*S*I; I -> R : 0.39*I; S -> R : 0.005",
    ),
    "children and adults": (
        3.004159,
        "init Sa = 90000; init Sc = 10000; init Ic = 1; let Na = Sa + Ia + Ra;"
        "let Nc = Sc + Ic + Rc; Sa -> Ia : 0.005*Sa*(6*Ia/Na + Ic/Nc); Ia -> Ra : Ia/20;"
        "Sc -> Ic : 0.005*Sc*(Ia/Na + 30*Ic/Nc); Ic -> Rc : Ic/20; Sc -> Sa : Sc/6205;"
        "Rc -> Ra : Rc/6205; Sa -> : Sa/20075; Ra -> : Ra/20075; -> Sc : (Sa + Ra)/20075",
    ),
    "gonorrhoea": (
        4.647580,
        "init Xm = 999; init Ym = 3; init Xf = 334; Xm -> Ym : 0.5*6*Yf*Xm/(Xm + Ym);"
        "Xf -> Yf : 0.5*2*Ym*Xf/(Xf + Yf); Ym -> Xm : Ym/1.8; Yf -> Xf : Yf/4",
    ),
}


@pytest.mark.parametrize("name", OTHERS)
def test_reviewed_models(r0_of, name):
    expected, text = OTHERS[name]
    assert r0_of(text).value == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(
    ("k", "condoms", "named", "expected"),
    [
        (0.06, 0.125, 0, 5.240270),
        (0.06, 0.125, 0.5, 3.930202),
        (0.5, 0.7, 0.5, 0.7142209),
        (0.5, 0.62, 0.5, 0.8532045),
    ],
)
def test_tiesis_nets_tracing_against_infections(r0_of, k, condoms, named, expected):
    result = r0_of(
        TIESIS + "infections infection, tracing", {"k": k, "lambda": condoms, "E": named}
    )
    assert result.value == pytest.approx(expected, rel=1e-6)
    assert result.infected == ["y[high]", "y[middle]", "y[low]"]


def test_tracing_across_groups_is_no_transition(refusal_of):
    error = refusal_of(TIESIS, {"k": 0.06, "lambda": 0.125, "E": 0.5})
    assert error.code == "E704"
    assert "infections infection, tracing" in str(error)


@pytest.mark.parametrize(
    ("kappa", "slots", "expected"),
    [(0.005, 0, 2.857143), (0.075, 0, 42.85714), (0.005, 100, 1.321429), (0.01, 153.4884, 1)],
)
def test_pollack_heimer_takes_r0_at_equilibrium(r0_of, kappa, slots, expected):
    result = r0_of(POLLACK_HEIMER, {"kappa": kappa, "M": slots})
    assert result.value == pytest.approx(expected, rel=1e-5)
    assert re.search(r"\bM\b", result.formula)


def test_infected_births_are_new_infections():
    result = cc.load("sir_births").r0()
    assert result.value == pytest.approx(1.264883, rel=1e-6)
    assert result.formula == "(beta + alpha*(1 - phi))/(gamma + mu)"
    assert "no disease-free equilibrium" in result.summary()


def test_infected_births_can_be_made_a_transition():
    spec = load("sir_births")
    result = cc.parse(spec.text + "\ninfections infection").r0()
    assert result.value == pytest.approx(1.268256, rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    "unstated",
    [(), ("infected",), ("infections",), ("infected", "infections", "disease_free")],
)
def test_zbb_whatever_is_left_to_infer(unstated):
    spec = replace(load("zbb"), **dict.fromkeys(unstated, ()))
    with capture_diagnostics():
        result = reproduction_of(spec, Slots(spec).overrides())
    assert result.value == pytest.approx(1.514441, rel=1e-6)
    assert len(result.infected) == 6
    assert "X[methadone,uninfected] = 3750" in result.summary()
