import math

import pytest

from compartmentc.model.expressions import Call, Number, Ref


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("-3^2", -9),
        ("-3**2", -9),
        ("2^3^2", 512),
        ("2^-1", 0.5),
        ("8/4*2", 4),
        ("8/4/2", 1),
        ("8 - 4 - 2", 2),
        ("2*-3 + +1", -5),
        (".5 + 5. + 1E2", 105.5),
        ("1 < 2 < 3", 1),
        ("3 > 2 > 2", 0),
        ("2 ≤ 2 ≠ 3", 1),
        ("not 1 > 2 and 0 or 0", 0),
        ("1 or 0 and 0", 1),
        ("1 if 0 else 2 if 0 else 3", 3),
        ("1 + 1 if 1 else log(0)", 2),
        ("min(3, 1, 2) + mod(-1, 7) + factorial(4)", 31),
        ("cos(pi)", -1),
        ("(1 +  # one\n\n 2)", 3),
        ("2020 - 3 - 1", 2016),
    ],
)
def test_arithmetic(values, text, expected):
    assert values(f"let x = {text}")["x"] == pytest.approx(expected)


def test_two_lines_are_a_model(model):
    spec = model("S -> I : beta*S*I/N\nI -> R : gamma*I")
    assert spec.state_names == ["S", "I", "R"]
    assert [(p.name, p.clauses) for p in spec.parameters] == [("beta", ()), ("gamma", ())]
    assert spec.quantities["N"].implicit
    assert [note.message for note in spec.diagnostics] == [
        "N is the sum of all compartments: S + I + R"
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    "names",
    [
        "S I R beta gamma N",
        "E O Q pi np lambda",
        "lambda lambda_ None exp sum R0",
        "infected time at param unit where",
        "to step start from index inf",
        "inform iffy order notice format android",
        "Здоровые Больные स्वस्थ β γ N₀",
    ],
)
def test_names_are_the_users_own(model, state_at, names):
    s, i, r, beta, gamma, n = names.split()
    spec = model(f"""
        compartment {s}, {i}, {r}
        param {beta} = 0.3 in 0 to 1, {gamma} = 0.1
        let {n} = {s} + {i} + {r}
        init {s} = 999, {i} = 1
        {s} -> {i} : {beta}*{s}*{i}/{n}
        {i} -> {r} : {gamma}*{i}
    """)
    assert spec.state_names == [s, i, r]
    assert not spec.diagnostics
    assert state_at(spec, 1000)[0] == pytest.approx(59.448, abs=1e-3)


def test_a_name_does_not_hide_the_function_that_defines_it(model):
    spec = model("time 0 to 70 step 7\nf: I -> R : I\noutput incidence = incidence(f)")
    assert spec.outputs[0].clauses[0].value == Call("incidence", (Ref("f"), Number(7)))


def test_only_a_stated_width_has_text(model):
    spec = model("f: I -> : I\noutput a = incidence(f)\noutput b = incidence(f, 14/2)")
    widths = [output.clauses[0].value.arguments[1] for output in spec.outputs]
    assert [(width.value, width.text) for width in widths] == [(1, ""), (7, "7")]


def test_r0_is_the_models_own_unless_the_user_has_one(model):
    def measure(rate):
        return model(f"measure m = R0\nS -> I : {rate}*S*I").measures[0].clauses[0].value

    assert measure("beta") == Call("R0")
    assert measure("R0") == Ref("R0")


def test_a_rate_is_never_multiplied_by_its_source(model):
    spec = model("I -> R : gamma")
    assert spec.flows[0].rate == Ref("gamma")
    (warning,) = spec.diagnostics
    assert "gamma*I" in warning.hint


def test_a_made_up_flow_name_is_nobody_elses(model):
    spec = model("S -> I : S_to_I*S\nS -> I : S\nS_to_I_3: S -> I : S")
    assert len({flow.name for flow in spec.flows} | {"S_to_I"}) == 4


def test_dates_count_units_from_the_start(values):
    found = values(
        "time 2020-03-01 to 2020-05-10 unit weeks\nparam T = 2020-3-15 in 0 to 2020-03-29"
    )
    assert found["T"] == 2
    assert found.spec.parameters[0].bounds == (0, 4)
    assert (found.spec.clock.end, found.spec.clock.unit) == (10, "week")


def test_time_line(model):
    clock = model("time -5 to inf unit year start t0 step 1/4").clock
    assert (clock.begin, clock.end, clock.step, clock.start) == (-5, math.inf, 0.25, Ref("t0"))


def test_stoichiometry_and_transfers(model):
    spec = model("2 A + B -> C : A*B\nevery 7 from T: dose: A -> 0.5*C : A")
    assert [(end.count, end.compartment.name) for end in spec.flows[0].sources] == [
        (2, "A"),
        (1, "B"),
    ]
    (dose,) = spec.transfers
    assert (dose.name, dose.at, dose.period) == ("dose", Ref("T"), Number(7))
    assert dose.targets[0].count == 0.5
