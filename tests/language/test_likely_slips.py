"""Valid models that give a wrong number: an instant in a rate, a stray unit, and slips with N."""

import math
from pathlib import Path

import pytest
from generated import solver_of

import compartmentc as cc
from compartmentc.language import load, parse

ROOT = Path(__file__).parents[2]
CASES = ROOT / "tests" / "cases"
CODES = ("W310", "W311", "W312", "W313")


def slips(text):
    spec = parse(text.replace("; ", "\n")) if isinstance(text, str) else load(text)
    return [each for each in spec.diagnostics if each.code in CODES]


def codes(text):
    return [each.code for each in slips(text)]


def test_the_bundled_models_have_none():
    assert [each for path in (ROOT / "models").glob("*.cm") for each in slips(path)] == []


@pytest.mark.parametrize(
    "lines",
    [
        "S -> V : 100*S*(t == 30)",
        "S -> V : S if 30 == t else 0",
        "S -> V : 0 if t != T else S",
        "S -> V : S*(mod(t, 7) == 0 and S > 5)",
        "let week = t/7; let due = week - 2 == T; S -> V : due*S",
        "S -> V : S; variable x; x' = t == 3",
        "time 2020-01-01 to 2020-06-01; S -> V : S*(t == 2020-03-01)",
    ],
)
def test_a_rate_for_an_instant(lines):
    (found,) = slips(lines)
    assert found.code == "W310"
    assert "'at " in found.hint


@pytest.mark.parametrize(
    "lines",
    [
        "S -> V : S*(floor(t) == 30)",
        "let day = floor(t); S -> V : S*(mod(day, 7) == 0)",
        "S -> V : S*(t - mod(t, 7) == 14)",
        "S -> V : S*(min(t, 30) == 30)",
        "S -> V : S*((t > 3) == 1)",
        "S -> V : S*(V == 0) + S*(k == 2)",
        "every 1 from 0: S -> V : S*(t == 30)",
        "let due = t == 30; S -> V : S; output x = due; measure m = first_time(due)",
    ],
)
def test_equalities_that_last_or_are_no_rate(lines):
    assert codes(lines) == []


def test_a_quarter_is_a_time():
    run = cc.load(CASES / "solver" / "quarter.cm").simulate()
    assert run["I"][-1] == pytest.approx(math.exp(-0.9 * 4), rel=1e-6)


@pytest.mark.parametrize(
    ("unit", "years"), [("Quarters", 0.25), ("qtr", 0.25), ("decades", 10), ("annum", 1)]
)
def test_other_times(unit, years):
    spec = parse(f"time 0 to 1 unit year\nparam D = 1 unit {unit}\n-> X : 1/D")
    assert spec.parameters[0].scale == pytest.approx(years)


YEARS = "time 0 to 1 unit year; param p = 0.9; init I = 1; "


@pytest.mark.parametrize(
    "lines",
    [
        "param k = 1 unit 1/m; I -> R : p*k*I",
        "param k = 1 unit 1/m; I -> R : (p*k + 0.1)*I",
        "param k = 1 unit 1/m; let loss = p*k + p; I -> R : loss*I if t > 0.5 else 0",
        "param k = 1 unit 1/m; param r = p*k; I -> R : r*I",
        "param k = 3 unit m; I -> R : p*I/k",
        "param k = 3 unit m; I -> R : I*exp(-p*t/k)",
        "param k = 3 unit m; I -> R : I*(t > 2*k)",
        "param k = 3 unit m; at 2*k: I -> R : I",
        "param k = 1 unit 1/(stone*day); I -> R : p*k*I",
        "param k = 1 unit 1/semester; I -> R : p*k*I",
    ],
)
def test_a_unit_that_nothing_cancels(lines):
    (found,) = slips(YEARS + lines)
    assert found.code == "W311"
    assert "'k'" in found.message


def test_two_rates_do_not_cancel_each_other():
    lines = "param a = 1 unit 1/m, b = 2 unit 1/m; I -> R : p*a*I; R -> I : p*b*R"
    assert codes(YEARS + lines) == ["W311", "W311"]


@pytest.mark.parametrize(
    "lines",
    [
        "param k = 1 unit km^2/day, area = 3 unit km^2; I -> R : p*k*I/area",
        "param k = 1 unit km^2/day, dx = 3 unit km; let hop = k/dx^2; I -> R : (hop + p)*I",
        "param d = 1 unit m, reach = 3 unit m; I -> R : p*I*exp(-d/reach)",
        "param d = 1 unit m; I -> R : I*exp(-p*d) + I*(2*d > p) + I*p/(p + d)",
        "param d = 1 unit m, top = 2 unit m; I -> R : p*I*(d + p)/top",
        "param K = 1 unit mg/liter; variable c; c' = I - c; I -> R : p*I*c/(K + c) + I*c/K",
        "param area = 3 unit km^2; I -> R : I; output density = I/area",
        "param k = 1 unit 1/(herd*day); I -> R : p*k*I*R",
        "param K = 9 unit herds; I -> R : p*I*I/K",
    ],
)
def test_units_that_cancel_or_may(lines):
    assert codes(YEARS + lines) == []


SIR = "init S = 999, I = 1; infection: S -> I : 0.5*S*I/N; I -> R : 0.1*I; "
VITAL = "-> S : 10; S -> : 0.01*S; I -> : 0.01*I; R -> : 0.01*R; "


def test_doses_in_the_total():
    (found,) = slips(CASES / "r0" / "counter_in_n.cm")
    assert found.code == "W312"
    assert "Doses" in found.message
    assert set(found.hint.split("= ")[1].split(" + ")) == {"S", "I", "R", "V"}


@pytest.mark.parametrize(
    ("lines", "named"),
    [
        ("-> C : infection", "C"),
        ("-> C : 0.3*0.1*I", "C"),
        ("-> C : infection; every 7 from 7: C -> : C", "C"),
        ("S -> R + C : 0.1*S", "C"),
        ("S -> R + 2 C : 0.1*S if C < 500 else 0", "C"),
        ("at 5: S -> R + C : 100", "C"),
        ("I -> I + C : I", "C"),
        ("S -> V + C : 0.1*S", "C or V"),
        (VITAL + "-> C : 0.3*infection", "C"),
        (VITAL + "I -> D : 0.01*I", "D"),
        ("-> S : 10; S -> D : 0.01*S; I -> D : 0.01*I; R -> D : 0.01*R", "D"),
    ],
)
def test_a_counter_in_the_total(lines, named):
    (found,) = slips(SIR + lines)
    assert found.message.startswith(f"N includes {named},")
    assert slips(f"{SIR}{lines}; let N = S + I + R") == []


@pytest.mark.parametrize(
    "lines",
    [
        "",
        VITAL,
        "I -> D : 0.01*I",
        "-> I : 0.1; S -> R : 0.01*S",
        "-> S : 0.01*N; -> V : 0.02*N",
        "-> R : 5",
        "I -> : 0.03*I; -> Q : 0.02*I",
        "R -> 2 R : 0.01*R",
        "S -> S + M : 0.01*S; M -> S : M",
    ],
)
def test_people_in_the_total(lines):
    assert codes(SIR + lines) == []


def test_a_forgotten_division():
    (found,) = slips(CASES / "solver" / "forgot_n.cm")
    assert found.code == "W313"
    assert "2,997" in found.message  # 0.3*999/0.1
    assert "/N" in found.hint


def test_a_generated_module_keeps_the_warning():
    assert "Warning W313" in solver_of((CASES / "solver" / "forgot_n.cm").read_text()).__doc__


START = "time 0 to 100 unit day; init S = 999, I = 1; "
AGES = (
    "index a = young, old; compartment S[a], I[a]; init S[a] = 500, I[young] = 1; I[a] -> : I[a]; "
)


@pytest.mark.parametrize(
    "lines",
    [
        START + "S -> I : {}*S*I",
        START + "S -> E : {}*S*I; E -> I : E/3; I -> R : I/5; R -> S : R/100",
        START + "S + I -> 2 I : {}*S*I*(1 + 0.1*cos(t)); I -> S : I/5",
        START + "let force = {}*(I + A/2) + 1e-5; S -> A : force*S; A -> I : A; I -> : I/5",
        START + "param b = 7*{} unit 1/week, D = 1 unit week; S -> I : b*S*I; I -> : I/D",
        START + "init M = 5000; S -> I : {}*S*Z; M -> Z : 0.3*M*I/1000; I -> : I/9; Z -> : Z/9",
        AGES + "S[a] -> I[a] : {}*S[a]*sum(I)",
    ],
)
def test_mass_action_is_judged_by_its_numbers(lines):
    assert codes(lines.format(0.5)) == ["W313"]
    assert codes(lines.format(0.0005)) == []


@pytest.mark.parametrize(
    "lines",
    [
        "init S = 0.999, I = 0.001; S -> I : 500*S*I; I -> R : I",
        "init S = 999, I = 1; S -> I : beta*S*I; I -> R : I",
        "param N = 1000; init S = N - 1, I = 1; S -> I : 100*S*I/N; I -> R : I",
        "init S = 99, I = 1; S -> I : 100*S*I/N; I -> R : I",
        "init A = 1000, B = 1000; A + B -> C : A*B; C -> A + B : C",
        "init S = 1000, E = 1; S -> P : S*E; E -> : E",
    ],
)
def test_no_division_is_missing(lines):
    assert codes(lines) == []
