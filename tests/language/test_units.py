import math

import pytest

from compartmentc.model.evaluation import evaluate

DAYS = "time 0 to 10 unit day\n"


@pytest.mark.parametrize(
    ("unit", "scale"),
    [
        ("1/week", 1 / 7),
        ("weeks", 7),
        ("month", 365.25 / 12),
        ("yr^-1", 1 / 365.25),
        ("1/(person*hour)", 24),
        ("people/week^2", 1 / 49),
        ("km^2/fortnight", 1 / 14),
        ("rats/week", 1 / 7),
        ("1", 1),
    ],
)
def test_scale(model, unit, scale):
    (parameter,) = model(f"{DAYS}param x = 1 unit {unit}").parameters
    assert parameter.scale == pytest.approx(scale)
    assert parameter.unit == unit


def test_a_weekly_rate_in_a_daily_model(model, state_at):
    spec = model(DAYS + "param w = 1 unit 1/week\ninit R = 1000\nR -> S : w*R")
    assert state_at(spec, 7)[1] == pytest.approx(1000 * (1 - math.exp(-1)))


@pytest.mark.parametrize(
    ("lines", "per_day"),
    [
        ("param D = 2 unit week\nparam x = 1/D unit 1/week", 1 / 14),
        ("param D = 14 unit day\nparam x = 1/D unit 1/year", 1 / 14),
        ("param D = 2 unit week\nparam x = 1/D", 1 / 14),
        ("param D = 2\nparam x = 1/D unit 1/week", 1 / 14),
        ("param g = 1 unit 1/week, R0 = 3\nparam x = max(0, R0*g) unit 1/month", 3 / 7),
        ("param D = 1 unit week\nlet both = 2*D\nparam x = 1/both unit 1/week", 1 / 14),
        ("param p = 0.5 unit 1\nparam x = 2*p unit 1/week", 1 / 7),
    ],
)
def test_a_formula_comes_out_right_in_any_unit(values, lines, per_day):
    assert values(DAYS + lines)["x"] == pytest.approx(per_day)


def test_a_scenario_is_in_the_declared_unit(values):
    found = values(DAYS + "param a = 1 unit 1/day, b = 1 unit 1/week\nscenario s: b = 2*a")
    (setting,) = found.spec.scenarios[0].settings
    assert evaluate(setting.clause.value, values=found) == pytest.approx(14)


UNITS = DAYS + "param g = 1 unit 1/week, D = 3 unit day, p = 0.5 unit 1, free = 2\nS -> I : g*S\n"


@pytest.mark.parametrize(
    "line",
    [
        "I -> S : I/D + 0.1*I + free*I",
        "I -> S : (1 - p)*g*I*exp(-t/D)*(1 + sin(2*pi*t/365))",
        "I -> S : g*I if t > D else 0",
        "I -> S : I",
        "I -> S : sqrt(g/D)*I^2/N",
        "at D: I -> S : p*I",
        "output x = cumulative(g*S) + I",
        "measure m = peak_time(I) - D",
    ],
)
def test_sound_dimensions_pass(model, line):
    assert all(each.code in ("W301", "W302", "N301") for each in model(UNITS + line).diagnostics)


@pytest.mark.parametrize(
    "line",
    [
        "I -> S : p*I",
        "I -> S : I/g",
        "I -> S : 1/g*I",
        "let slow = D*I\nI -> S : slow",
        "at g: I -> S : I",
        "at 3: I -> S : g*I",
        "init S = D",
        "output x = 2^D",
        "output x = min(D, g)",
        "scenario s: D = g",
    ],
)
def test_unsound_dimensions_are_refused(refusal, line):
    assert refusal(UNITS + line).code == "E253"


def test_a_date_cannot_be_converted(refusal):
    assert refusal("time 2020-01-01 to 9\nparam T = 2020-01-08 unit week").code == "E251"
