"""What imported models compute, against closed forms."""

import math
from pathlib import Path

import numpy as np
import pytest
from sbml_documents import (
    compartment,
    document,
    event,
    function,
    initial,
    libsbml,
    parameter,
    reaction,
    rule,
    species,
)

import compartmentc as cc

CASES = Path(__file__).parents[1] / "cases" / "sbml"
TIMES = np.array([0, 0.5, 1, 2])


@pytest.fixture
def imported(tmp_path):
    def read(*parts, text=None, **attributes):
        file = tmp_path / "model.xml"
        file.write_text(text or document(*parts, **attributes), "utf-8")
        return cc.import_sbml(file)

    return read


def check(model, params=None, **expected):
    run = model.simulate(params, times=TIMES)
    for name, values in expected.items():
        np.testing.assert_allclose(run[name], values, rtol=1e-6, atol=1e-9, err_msg=name)


def test_an_epidemic_reads_as_flows_and_has_its_r0(imported):
    model = imported(
        species("S", 999, name="susceptible"),
        species("I", 1),
        species("R"),
        parameter("beta", 0.3),
        function("frequency", "lambda(b, x, y, n, b*x*y/n)"),
        reaction("infection", "S + I -> 2 I", "c*frequency(beta, S, I, S + I + R)"),
        reaction("recovery", "I -> R", "gamma*I", gamma=0.1),
    )
    assert {
        'compartment S "susceptible"',
        "param gamma = 0.1",
        "init S = 999",
        "infection: S -> I : beta*S*I/(S + I + R)",
        "recovery: I -> R : gamma*I",
    } <= set(model.text.splitlines())
    assert model.r0().value == pytest.approx(3)


def test_mathml(imported):
    x = 0.3
    expected = {
        "x - (x - 1)": 1,
        "x - -x^2": x + x**2,
        "(-x)^2 + 2^-x + (2^x)^2": x**2 + 2**-x + 4**x,
        "-(-x + 1)*-(-x)": (x - 1) * x,
        "1/(x/2)/(x*3)": 2 / (3 * x * x),
        "root(3, x) + sqrt(x)": x ** (1 / 3) + math.sqrt(x),
        "log(2, x) + log10(x) + ln(x)": math.log2(x) + math.log10(x) + math.log(x),
        "quotient(-7, 2) + 10*quotient(7, 2)": 27,
        "rem(-7, 2) + 10*rem(7, -4)": 29,
        "min(x, 1, -2) + max(x)": x - 2,
        "xor(x > 0, x > 0.1, x > 0.2) + 2*xor(x > 0, x > 0.1)": 1,
        "implies(x > 1, false) + 2*implies(true, x > 1)": 1,
        "!(x > 0 && x > 1) + 2*((x > 0 || x > 1) && x > 2)": 1,
        "lt(0, x, 1) + 2*lt(0, 1, x) + 4*eq(x > 0, x > 0.1)": 5,
        "piecewise(piecewise(1, x > 1, 2), x, 3)": 2,
        "piecewise(1, x > 1, 5, x > 0)": 5,
        "pi + exponentiale + avogadro/1e23": math.pi + math.e + 6.02214179,
        "<apply><plus/><apply><times/></apply><apply><plus/></apply></apply>": 1,
        '<apply><power/><cn type="rational">1<sep/>4</cn><cn>2</cn></apply>': 1 / 16,
        "arctan(1)": math.pi / 4,
        "sec(x) + 2*csc(x) + 3*cot(x)": 1 / math.cos(x) + 2 / math.sin(x) + 3 / math.tan(x),
        "sech(x) + 2*csch(x) + 3*coth(x)": 1 / math.cosh(x) + 2 / math.sinh(x) + 3 / math.tanh(x),
        **{f"{name}(-x)": getattr(math, name)(-x) for name in ("tan", "sinh", "cosh")},
        "arcsinh(-x) + 2*arcsinh(x)": math.asinh(x),
        "arccosh(1 + x) + arctanh(-x)": math.acosh(1 + x) - math.atanh(x),
        "arcsech(x) + arccsch(-x)": math.acosh(1 / x) - math.asinh(1 / x),
        "arccoth(1 + x)": math.atanh(1 / (1 + x)),
    }
    parts = [p for n, y in enumerate(expected) for p in (parameter(f"y{n}"), rule(f"y{n}", y))]
    run = imported(parameter("x", x), *parts).simulate(until=1)
    found = {formula: run[f"y{n}"][0] for n, formula in enumerate(expected)}
    assert found == pytest.approx(expected, rel=1e-12)


def test_long_sums_and_long_piecewises(imported):
    pieces = ", ".join(f"{n}, x < {n}" for n in range(100))
    terms = f"<apply><plus/>{'<ci>x</ci>' * 1500}</apply>"
    parts = parameter("x", 80.5), parameter("a"), parameter("b")
    check(imported(*parts, rule("a", f"piecewise({pieces}, -1)"), rule("b", terms)), a=81, b=120750)


def test_ids_that_mean_something_else_here(imported):
    model = imported(
        species("in", 1),
        species("init"),
        *(parameter(name, 2) for name in ("t", "t_", "pi", "N", "exp", "unit")),
        reaction("at", "in -> init", "<apply><times/><ci>t</ci><ci>in</ci></apply>"),
        parameter("y"),
        rule("y", "<apply><plus/><pi/><ci>pi</ci><ci>N</ci><ci>exp</ci><ci>unit</ci></apply>"),
    )
    check(model, in_=np.exp(-2 * TIMES), init=1 - np.exp(-2 * TIMES), y=8 + math.pi)


def test_local_parameters_hide_others(imported):
    model = imported(
        species("A"),
        species("B"),
        parameter("k", 100),
        reaction("a", "-> A", "k*B", k=1, B=2),
        reaction("b", "-> B", "k", k=3),
    )
    check(model, {"b_k": 4}, A=2 * TIMES, B=4 * TIMES)


def test_concentrations_in_a_growing_compartment(imported):
    dissolved = {"hasOnlySubstanceUnits": False}
    model = imported(
        compartment(size=2, constant=False),
        rule("c", "2", "rate"),
        species("A", None, initialConcentration=3, **dissolved),
        reaction("loss", "A ->", "2*A"),
        species("B", 4, **dissolved),
        rule("B", "1", "rate"),
        species("held", 8, constant=True, **dissolved),
        parameter("y"),
        rule("y", "held"),
        parameter("z"),
        rule("z", "rateOf(A)"),
    )
    growth = 1 + TIMES
    check(model, A=6 / growth, B=(2 + TIMES) * 2 * growth, y=4 / growth, z=-6 / growth**3)


def test_conversion_factors_go_on_the_arrow(imported):
    parts = species("A", 20), species("B", conversionFactor="own"), reaction("r", "A -> 2 B", "1")
    model = imported(*parts, parameter("all", 3), parameter("own", 5), conversionFactor="all")
    assert "r: 3 A -> 10 B : 1" in model.text
    assert model.parameters == ()


def test_a_stoichiometry_that_changes(imported):
    parts = species("A", 20), species("B"), reaction("r", "A -> 1 B n", "3"), rule("n", "time")
    with pytest.warns(cc.CompartmentcWarning, match="W578.*'r'"):
        model = imported(*parts)
    check(model, A=20 - 3 * TIMES, B=1.5 * TIMES**2)


def test_level_2_stoichiometries(imported):
    parts = species("A", 20), species("B"), reaction("r", "A -> 1 B n", "3"), rule("n", "time")
    converted = libsbml.readSBMLFromString(document(*parts, parameter("k", 1)))
    assert converted.setLevelAndVersion(2, 4, False)
    text = libsbml.writeSBMLToString(converted)
    assert "stoichiometryMath" in text
    with pytest.warns(cc.CompartmentcWarning, match="W578"):
        check(imported(text=text), A=20 - 3 * TIMES, B=1.5 * TIMES**2)


def test_starting_values_read_anything_at_time_0(imported):
    model = imported(
        species("A", 10),
        species("B"),
        reaction("r", "A ->", "k*A"),
        parameter("clock"),
        rule("clock", "time + A"),
        parameter("k"),
        initial("k", "clock/20"),
        initial("B", "r + time"),
    )
    check(model, A=10 * np.exp(-TIMES / 2), B=5)
    check(model, {"A_initial": 20}, A=20 * np.exp(-TIMES), B=20)


def test_a_species_that_starts_below_zero(imported):
    model = imported(species("A", -1), species("B", 9), reaction("r", "B -> 2 A", "1"))
    check(model, A=2 * TIMES - 1, B=9 - TIMES)


def test_a_missing_value_is_not_made_up(imported):
    with pytest.warns(cc.CompartmentcWarning, match="W577.*'A'"):
        model = imported(species("A", None))
    with pytest.raises(cc.InputError, match="E605"):
        model.simulate()
    check(model, {"A_initial": 3}, A=3)


def test_events_at_fixed_times(imported):
    model = imported(
        species("S", 100),
        species("V"),
        species("W"),
        parameter("when", 0.5),
        parameter("k", 1),
        reaction("r", "-> W", "k"),
        event("campaign", "time >= 2*when", S="S - 0.25*S", V="V + 0.25*S"),
        event("reset", "1.5 <= time", S="7", k="0"),
        event("faster", "time > 0.5", k="3"),
        event("seed", "time >= 0", already=False, V="V + 1"),
    )
    assert "at (2*when): S -> V : 0.25*S" in model.text
    check(model, S=[100, 100, 75, 7], V=[1, 1, 26, 26], W=[0, 0.5, 2, 3.5])


def test_an_event_sets_a_concentration(imported):
    parts = compartment(size=4), species("A", 8, hasOnlySubstanceUnits=False)
    check(imported(*parts, event("e", "time >= 1", A="A + 1")), A=[8, 8, 12, 12])


def test_an_event_that_moves_its_own_time_recurs(imported):
    doses = event("dose", "time >= next", A="A + 5", next="next + 0.75")
    model = imported(species("A"), parameter("next", 0.25), doses)
    assert "every 0.75 from next: -> A : 5" in model.text
    check(model, A=[0, 5, 10, 15])


def test_a_trigger_with_a_constant_condition(imported):
    campaign = event("e", "on > 0 && time + 3 >= 4", A="A + 5")
    model = imported(species("A"), parameter("on", 1), campaign)
    check(model, A=[0, 0, 5, 5])
    check(model, {"on": 0}, A=0)


def test_initial_assignments_come_before_events_at_time_0(imported):
    change = event("e", "time >= 0", already=False, k="2")
    parts = species("A"), parameter("k", 1), initial("A", "k"), reaction("r", "-> A", "k")
    check(imported(*parts, change), A=1 + 2 * TIMES)


@pytest.mark.parametrize(("case", "amount"), [("zero_d_initial", 3 * 4), ("layout_l2", 5)])
def test_initial_amounts(case, amount):
    check(cc.import_sbml(CASES / f"{case}.xml"), X=amount)


@pytest.mark.parametrize(("size", "setters", "volume"), [(4, 0, 4), (None, 1, 2), (None, 0, 1)])
def test_a_compartment_of_no_dimensions_divides_by_its_size_if_it_has_one(
    imported, size, setters, volume
):
    model = imported(
        compartment(size=size).replace("<compartment", '<compartment spatialDimensions="0"'),
        species("X", 8, hasOnlySubstanceUnits=False),
        *[initial("c", "2")] * setters,
        reaction("r", "X ->", "X"),
    )
    check(model, X=8 * np.exp(-TIMES / volume))


def test_a_constant_rule_is_a_parameter():
    model = cc.import_sbml(CASES / "constant_rule.xml")
    check(model, X=np.exp(-TIMES / 4))
    check(model, {"k": 2}, X=np.exp(-2 * TIMES))


def test_a_rule_of_parameters_follows_them_until_it_is_set(imported):
    parts = [parameter("a", 1), parameter("k"), parameter("ramp"), species("X")]
    parts += [rule("k", "2*a"), rule("ramp", "k*time"), reaction("r", "-> X", "ramp")]
    model = imported(*parts)
    check(model, {"a": 3}, X=3 * TIMES**2)
    check(model, {"k": 8}, X=4 * TIMES**2)
    assert "let ramp = k*t" in model.text


def test_the_aliases_of_copasi_are_folded_away(imported):
    aliases = {"ModelValue_1": "k", "ModelValue_2": "T", "Metabolite_0": "X"}
    model = imported(
        *(species("X", 10), species("Y"), parameter("k", 1), parameter("T", 0.75)),
        parameter("ModelValue_0", 2),
        *(parameter(alias, 99) for alias in aliases),
        *(initial(alias, target) for alias, target in aliases.items()),
        reaction("r", "X ->", "ModelValue_0*ModelValue_1*X"),
        event("e", "time >= ModelValue_2", Y="Y + ModelValue_1*Metabolite_0"),
    )
    assert not [alias for alias in aliases if alias in model.text]
    check(model, {"k": 3, "X_initial": 5}, X=5 * np.exp(-6 * TIMES), Y=15 * (TIMES > 0.75))
