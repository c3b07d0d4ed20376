import pytest

START = "init S = 1, I = 1\nlet alive = S + I\nlet pressure = b*S*I\nf: S -> I : b*S\n"


def codes(spec):
    return [each.code for each in spec.diagnostics if each.severity == "warning"]


@pytest.mark.parametrize(
    "line",
    [
        "S -> I : 100 if S > 0 else 0",
        "S -> I : 100*(S > 0)",
        "S -> I : pressure",
        "S -> I : 0.1*f",
        "S -> I : min(S, 100)",
        "S -> I : 1 - exp(-S)",
        "S -> I : b*(alive - I)",
        "S -> I : b*S if t > 3 else 0",
        "S -> I : S^2/N + S",
        "S + I -> 2 I : S",
        "-> S : 100",
        "at 5: S -> I : 100",
    ],
)
def test_no_false_alarm_about_a_rate(model, line):
    assert codes(model(START + line)) == []


@pytest.mark.parametrize(
    "line",
    [
        "S -> I : 100",
        "S -> I : b*I/N",
        "S -> I : b*alive",
        "S -> I : b*S + 1",
        "S -> I : 100 if t > 3 else 0",
        "S -> I : max(S, 1)",
        "I -> S : f",
    ],
)
def test_a_rate_that_outlasts_its_source(model, line):
    assert codes(model(START + line)) == ["W303"]


@pytest.mark.parametrize(
    ("rate", "listed", "expected"),
    [
        ("p*f", "f, tracing", []),
        ("p*b*S", "f, tracing", []),
        ("p*f", "f", ["W303"]),
        ("p", "f, tracing", ["W303"]),
    ],
)
def test_tracing_takes_a_share_of_the_new_cases(model, rate, listed, expected):
    assert codes(model(f"{START}tracing: I -> Q : {rate}\ninfections {listed}")) == expected


def test_a_compartment_fed_only_by_an_empty_one_is_empty_too(model):
    spec = model("init S = 1\nS -> I : S\nl -> R : l")
    assert [each.message for each in spec.diagnostics] == [
        "nobody can ever be in 'l'",
        "nobody can ever be in 'R'",
    ]


@pytest.mark.parametrize(
    ("when", "expected"),
    [("at 0", []), ("at 10", []), ("at -1", ["W304"]), ("every 3 from -1", []), ("at T", ["W304"])],
)
def test_a_transfer_outside_the_run(model, when, expected):
    text = f"time 0 to 10 unit day\nparam T = 2 unit week\n{when}: -> S : 1\noutput x = T"
    assert codes(model(text)) == expected
