"""The printed jumps, against sensitivities worked out from closed forms."""

import re

import pytest
import sympy
from codegen.equations import printed as pr

from compartmentc.codegen.equations import equations_text
from compartmentc.language import parse

t, k, c, T, P, level = sympy.symbols("t k c T P level")
VALUES = {k: 0.3, c: 0.4, T: 2.0, P: 1.5, level: 0.5}
HEADER = "time 0 to 9{}\nparam k = 0.3, c = 0.4, T = 2, P = 1.5, level = 0.5\ninit S = 1\n"


def jump_equations(text, start=""):
    printed = equations_text(parse(HEADER.format(start) + text), sensitivities=True)
    lines = pr.equations_in(pr.section(printed, "Jumps in the sensitivities"))
    return {left: right for left, right, _ in lines}


def value_of(formula, before, after, moment, by, known=None):
    """A printed formula's value, given S just before and just after the moment."""
    meanings = {
        "before(dS/dt)": before.diff(t),
        "after(dS/dt)": after.diff(t),
        "dS/dp": before.diff(by),
        "dS/dt": before.diff(t),
        **{f"d{x}/dp": sympy.Integer(x == by) for x in VALUES},
        **(known or {}),
    }
    formula = re.sub(r"\bdx\b", "dS", formula)
    for text, meaning in meanings.items():
        formula = formula.replace(text, f"({meaning})")
    formula = re.sub(r"d\(([^()]*)\)/dt", r"diff(\1, t)", formula)
    names = {"S": before, "t": t, "n": 2, **{str(x): x for x in VALUES}}
    return float(sympy.sympify(formula, names).subs(t, moment).subs(VALUES))


def expected(after, moment, by):
    return pytest.approx(float(after.diff(by).subs(t, moment).subs(VALUES)), abs=1e-12)


@pytest.mark.parametrize("by", [k, c, T, P])
@pytest.mark.parametrize(("timing", "moment"), [("at T", T), ("every P from T", T + 2 * P)])
def test_transfer(timing, moment, by):
    printed = jump_equations(f"S -> : k*S\n{timing}: S -> : c*t*S^2")
    before = sympy.exp(-k * t)
    left = (before - c * t * before**2).subs(t, moment)
    after = left * sympy.exp(-k * (t - moment))
    formula = printed["after(dS/dp)"].replace("^", "**")
    assert value_of(formula, before, after, moment, by) == expected(after, moment, by)


@pytest.mark.parametrize("by", [k, c, T, level])
@pytest.mark.parametrize(
    ("condition", "moment"),
    [
        ("t < T", T),
        ("T > 2*t", T / 2),
        ("S > level", -sympy.log(level) / k),
        ("floor(t/T) == 0", T),
    ],
)
def test_switch(condition, moment, by):
    printed = jump_equations(f"S -> : (k if {condition} else c)*S")
    before = sympy.exp(-k * t)
    after = before.subs(t, moment) * sympy.exp(-c * (t - moment))
    shift = value_of(printed["dtau/dp"], before, after, moment, by)
    found = value_of(printed["after(dx/dp)"], before, after, moment, by, {"dtau/dp": shift})
    assert found == expected(after, moment, by)


@pytest.mark.parametrize("by", [k, T])
def test_start(by):
    printed = jump_equations("S -> : k*S", " start T")
    after = sympy.exp(-k * (t - T))
    found = value_of(printed["after(dx/dp)"], sympy.S.One, after, T, by, {"dS(T)/dp": 0})
    assert found == expected(after, T, by)


def test_a_switch_at_a_fixed_time_makes_no_jump():
    spec = parse("S -> I : (a if t < 5 else b)*S")
    assert "Jumps" not in equations_text(spec, sensitivities=True)
