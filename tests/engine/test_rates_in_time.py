"""Random periodic, piecewise and narrow rates against quadrature, on every solver."""

from pathlib import Path

import numpy as np
import pytest
from every_solver import DETERMINISTIC, STOCHASTIC, solver_for
from numpy import cos, exp, pi, sin, tanh
from sample_sizes import sample_size

import compartmentc as cc

CASES = Path(__file__).parents[1] / "cases" / "solver"
SOLVERS = (*DETERMINISTIC, *STOCHASTIC)

# Of x = (t - c)/w. Each has its text, its function, and where it is not smooth within a period.
PERIODIC = {
    "half wave": ("max(0, sin(2*pi*x))", lambda x: np.maximum(0, sin(2 * pi * x)), [0.5]),
    "night": ("1 if cos(2*pi*x) < 0 else 0", lambda x: cos(2 * pi * x) < 0, [0.25, 0.75]),
    "smooth": ("1 + cos(2*pi*x)", lambda x: 1 + cos(2 * pi * x), []),
    "rectified": ("abs(sin(pi*x))", lambda x: abs(sin(pi * x)), []),
    "crest": (
        "1 if sin(2*pi*x) > cos(0.002*pi) else 0",
        lambda x: abs(x - 0.25) < 0.001,
        [0.249, 0.251],
    ),
    "high power": ("cos(pi*x)^400", lambda x: cos(pi * x) ** 400, []),
    "nested powers": ("(((cos(pi*x)^4)^4)^4)^4", lambda x: cos(pi * x) ** 256, []),
    "von Mises": ("exp(300*(cos(2*pi*x) - 1))", lambda x: exp(300 * (cos(2 * pi * x) - 1)), []),
    "mod": ("1 if mod(x, 1) < 0.03 else 0", lambda x: x < 0.03, [0.03]),
    "pulse train": (
        "exp(-((x - floor(x) - 0.4)/0.01)^2)",
        lambda x: exp(-(((x - 0.4) / 0.01) ** 2)),
        [],
    ),
    "floor of a wave": (
        "floor(1.01*sin(pi*x)^2)",
        lambda x: 1.01 * sin(pi * x) ** 2 > 1,
        [np.arcsin(1.01**-0.5) / pi, 1 - np.arcsin(1.01**-0.5) / pi],
    ),
}
# The same for single pulses.
PULSES = {
    "Gaussian": ("exp(-x^2)", lambda x: exp(-(x**2)), []),
    "power of 2": ("2^(-x*x)", lambda x: 2 ** -(x**2), []),
    "Lorentzian": ("1/(1 + x^2)^3", lambda x: (1 + x**2) ** -3.0, []),
    "two tanh": ("tanh(x + 1) - tanh(x - 1)", lambda x: tanh(x + 1) - tanh(x - 1), []),
    "two logistic": (
        "1/(1 + exp(-x - 1)) - 1/(1 + exp(1 - x))",
        lambda x: (tanh(x / 2 + 0.5) - tanh(x / 2 - 0.5)) / 2,
        [],
    ),
    "Laplace": ("exp(-abs(x))", lambda x: exp(-abs(x)), [0]),
    "parabola": ("max(0, 1 - x^2)", lambda x: np.maximum(0, 1 - x**2), [-1, 1]),
    "written-out square": ("1 if x*x - 2*x < 0 else 0", lambda x: x * x < 2 * x, [0, 2]),
    "two curves": (
        "1 if t^2 > c^2 and sqrt(t) < sqrt(c + w) else 0",
        lambda x: abs(x - 0.5) < 0.5,
        [0, 1],
    ),
    "three roots": ("1 if x^3 > x and x < 0.5 else 0", lambda x: abs(x + 0.5) < 0.5, [-1, 0]),
    "expanded": (
        "max(0, 2*x*x - x^4)",
        lambda x: np.maximum(0, 2 * x**2 - x**4),
        [-(2**0.5), 2**0.5],
    ),
    "level of a bump": ("1 if min(exp(-x^2), 0.9) > exp(-1) else 0", lambda x: abs(x) < 1, [-1, 1]),
    "nested kinks": (
        "max(0, min(x^3, 2 - x^3, 1))",
        lambda x: np.clip(np.minimum(x**3, 2 - x**3), 0, 1),
        [0, 1, 2 ** (1 / 3)],
    ),
    "clock": ("exp(-((clock - c)/w)^2)\nvariable clock\nclock' = 1", lambda x: exp(-(x**2)), []),
}
SHAPES = PERIODIC | PULSES


def quadrature(function, low, high, edges):
    nodes, weights = np.polynomial.legendre.leggauss(20)
    edges = np.unique(np.clip([low, *edges, high], low, high))
    halves = np.diff(edges)[:, None] / 2
    return np.sum(halves * weights * function(edges[:-1, None] + halves * (1 + nodes)))


def area(shape, c, w, end):
    _, function, kinks = SHAPES[shape]
    low, high = -c / w, (end - c) / w
    if shape in PULSES:
        scales = np.geomspace(1e-2, 1e9, 200)
        return w * quadrature(function, low, high, [*-scales, *kinks, *scales])

    def up_to(x):
        edges = [*kinks, *np.linspace(0, 1, 200)]
        return x // 1 * quadrature(function, 0, 1, edges) + quadrature(function, 0, x % 1, edges)

    return w * (up_to(high) - up_to(low))


def drawn(shape, solver, random):
    """The length of a run, and values at which the hazard adds up to 1 over it."""
    end = 10 ** random.uniform(0, 4.5)
    is_slow = solver in ("numpy", "implicit", "module")
    most = (0.7 if is_slow else 2.3) if shape in PERIODIC else 6
    c, w = end * random.uniform(0.1, 0.9), end / 10 ** random.uniform(most - 0.5, most)
    if shape in PERIODIC and random.random() < 0.5:
        # A period that divides the run is the easiest to miss.
        c, w = 0.0, end / round(end / w)
    return end, {"c": c, "w": w, "k": 1 / area(shape, c, w, end)}


def model_of(shape, people):
    return f"""time 0 to 40000 step 40000
        param c = 1, w = 1, k = 1
        init S = {people}
        let x = (t - c)/w
        S -> V : k*hazard*S
        let hazard = {SHAPES[shape][0]}
    """


def pairs():
    """The quick form gives each shape to the compiled loop and to two others in turn."""
    for place, shape in enumerate(SHAPES):
        others = SOLVERS[1 + place % 3 :: 3]
        if shape == "two tanh":
            # Far out it is all round-off, which takes the loops in Python many seconds.
            others = STOCHASTIC
        for solver in sample_size((SOLVERS[0], *others), SOLVERS):
            yield shape, solver


@pytest.mark.parametrize(("shape", "solver"), list(pairs()))
def test_a_cohort_decays_by_the_integral_of_its_hazard(shape, solver):
    people, runs = (100_000, 4) if solver == "tau" else (2000, 10)
    solve = solver_for(solver, model_of(shape, people), runs)
    random = np.random.default_rng([list(SHAPES).index(shape), SOLVERS.index(solver)])
    for _ in range(sample_size(1, 4)):
        end, params = drawn(shape, solver, random)
        left = np.mean(solve(params, [0, end])["S"][..., -1]) / people
        error = 4 * np.sqrt(exp(-1) * (1 - exp(-1)) / (people * runs))
        assert left == pytest.approx(exp(-1), abs=error if solver in STOCHASTIC else 1e-6), params


@pytest.mark.parametrize(
    "shape", sample_size(["night", "parabola"], [x for x in SHAPES if x != "two logistic"])
)
def test_sensitivities_follow_too(shape):
    end, params = drawn(shape, "compiled", np.random.default_rng(5))
    # No switch may fall on the end, where the derivative would be one-sided.
    params["c"] += 0.1 * params["w"]
    params["k"] = 1 / area(shape, params["c"], params["w"], end)
    run = cc.parse(model_of(shape, 1)).simulate(params, times=[0, end], sensitivities=["k", "w"])
    k, c, w = params["k"], params["c"], params["w"]
    by_w = (area(shape, c, w * (1 + 1e-8), end) - area(shape, c, w * (1 - 1e-8), end)) / 2e-8
    assert k * run["dS/dk"][-1] == pytest.approx(-exp(-1), rel=1e-5)
    assert w * run["dS/dw"][-1] == pytest.approx(-exp(-1) * k * by_w, rel=1e-4, abs=1e-5)


def test_the_implicit_solver_is_accurate_after_a_long_quiet_spell():
    text = "time 0 to 100\ninit S = 1\nS -> V : (5000 if 70 < t and t^2 < 70.0002^2 else 0)*S"
    assert solver_for("implicit", text)()["S"][-1] == pytest.approx(exp(-1), rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["compiled", "module"])
def test_no_season_is_stepped_over(solver):
    run = solver_for(solver, (CASES / "season.cm").read_text())()
    assert run["R"][-1] == pytest.approx(1e5 * -np.expm1(-1 / pi), rel=1e-6)


@pytest.mark.parametrize("method", STOCHASTIC)
def test_no_night_is_stepped_over(method):
    infected = solver_for(method, (CASES / "night.cm").read_text(), 200)()["I"][:, -1]
    assert infected.mean() == pytest.approx(451.19, abs=4 * np.sqrt(451.19 * 0.549 / 200))


@pytest.mark.parametrize("solver", ["compiled", "module", *STOCHASTIC])
def test_a_pulse_in_a_variable_is_not_stepped_over(solver):
    text = """time 0 to 1000 step 1000
        let warmth = 10 + 5*cos(t/58)
        variable degree_days
        degree_days' = warmth
        -> X : 1000*exp(-(degree_days - 5000)^2)*warmth/sqrt(pi)
    """
    error = 4 * np.sqrt(1000 / 20) if solver in STOCHASTIC else 1e-3
    assert np.mean(solver_for(solver, text, 20)()["X"][..., -1]) == pytest.approx(1000, abs=error)


def test_leaps_follow_a_smooth_season_for_a_century():
    text = "time 0 to 100 unit year\n-> X : 10*(1 + cos(2*pi*t))"
    born = solver_for("tau", text, 400)()["X"][:, -1]
    assert born.mean() == pytest.approx(1000, abs=4 * np.sqrt(1000 / 400))


def test_leaps_shorten_near_a_condition_on_the_state():
    model = cc.load(CASES / "leap_over_trigger.cm")
    peaks = model.simulate(method="tau", runs=1000, seed=1, measures="pk").measures()["pk"]
    assert peaks.mean() == pytest.approx(108.2, abs=1)
