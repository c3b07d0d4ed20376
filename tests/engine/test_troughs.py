"""A count that falls very low returns on time, or else every command says that it may not."""

import logging
import warnings
from pathlib import Path

import numpy as np
import pandas
import pytest
from commandline import run_command
from every_solver import DETERMINISTIC, solver_for
from scipy.integrate import solve_ivp
from scipy.linalg import expm

import compartmentc as cc

CASES = Path(__file__).parents[1] / "cases" / "solver"

# I falls by `depth` e-folds until t = 100, and is back at 1000 at t = 200.
VALLEY = """
    time 0 to 200
    param depth = 200 in 1 to 5000
    param scale = 1 in 0.5 to 2
    compartment S, I, R
    init S = 1e6
    init I = 1000*scale
    I -> R : (depth/100 if t < 100 else 0)*I
    -> I : (0 if t < 100 else depth/100)*I
    measure last = final(I)
    scenario more: scale = 1.5
    observe seen ~ poisson(S/1000 + I)
"""
ABYSS = VALLEY.replace("depth = 200", "depth = 900")
CHAIN = """
    time 0 to 200
    index age = a, b
    init I[age] = 1000
    let beta = 0 if t < 100 else 12
    -> E[age] : beta*sum(I)/2
    E[age] -> I[age] : 2*E[age]
    I[age] -> R[age] : 4*I[age]
"""


def test_the_second_wave_comes_on_time(caplog):
    def in_logarithms(t, y):
        s, i = y[0], np.exp(y[1])
        return [(1e6 - s) / 25550 - 0.5 * s * i / 1e6, 0.5 * s / 1e6 - 0.1 - 1 / 25550]

    def crest(t, y):
        return in_logarithms(t, y)[1]

    exact = solve_ivp(
        in_logarithms,
        (0, 12000),
        [999999, 0],
        "DOP853",
        first_step=0.1,
        events=crest,
        rtol=1e-11,
        max_step=20,
    )
    _, lowest, peak = np.exp(exact.y_events[0][:, 1])
    with caplog.at_level(logging.WARNING):
        found = cc.load(CASES / "deep_trough.cm").measure()
    assert found["second_wave"] == pytest.approx(11453.67, abs=0.01)
    assert found["second_peak"] == pytest.approx(peak, rel=1e-5)
    assert (
        f"N626: I falls to {lowest:.0e}"[:-6] in caplog.text and f"{lowest:.1e}"[-5:] in caplog.text
    )
    assert not found.warnings


def test_a_generated_module_has_the_second_wave_too(caplog):
    run = solver_for("module", (CASES / "deep_trough.cm").read_text())(times=[11453.66, 11453.68])
    assert run["I"][0] < 100 < run["I"][1]
    assert "far below one person" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize("solver", DETERMINISTIC)
def test_a_count_returns_from_far_below_atol(solver):
    depth = 100 if solver in ("numpy", "implicit") else 600
    assert solver_for(solver, VALLEY)({"depth": depth}, [200])["I"][-1] == pytest.approx(
        1000, rel=1e-4
    )


@pytest.mark.parametrize("solver", ["compiled", "module"])
def test_a_chain_in_strata_returns_together(solver):
    exact = expm(np.array([[-2, 12], [2, -4]]) * 200) @ [0, 1000 * np.exp(-400)]
    assert solver_for(solver, CHAIN)(times=[300])["I"][-1] == pytest.approx(exact[1], rel=1e-4)


@pytest.mark.parametrize("solver", ["compiled", "module"])
def test_a_variable_of_either_sign_returns_too(solver):
    solve = solver_for(solver, "time 0 to 200\nvariable x\ninit x = 1\nx' = (t - 100)/50*x")
    for x in (1, -1):
        assert solve({"x": x}, [200])["x"][-1] == pytest.approx(x, rel=1e-4)


@pytest.mark.parametrize("solver", ["compiled", "module"])
@pytest.mark.parametrize("seed", ["init I = 1e-80", "at 0: -> I : 1e-80"])
def test_a_seed_below_atol_grows_on_time(solver, seed):
    run = solver_for(solver, f"time 0 to 200\n{seed}\n-> I : I")(times=[200])
    assert run["I"][-1] == pytest.approx(1e-80 * np.exp(200), rel=1e-4)


def test_sensitivities_return_with_their_state():
    run = cc.parse(VALLEY).simulate(times=[200], sensitivities="scale")
    assert run["dI/dscale"][-1] == pytest.approx(1000, rel=1e-4)


@pytest.mark.parametrize("solver", ["compiled", "module"])
def test_an_atol_that_would_hide_the_trough_is_overruled(solver):
    with pytest.warns(UserWarning, match="atol.* would hide"):
        run = solver_for(solver, VALLEY)({"depth": 40}, [200], atol=1e-6)
    assert run["I"][-1] == pytest.approx(1000, rel=1e-4)
    assert run.warnings


@pytest.mark.parametrize("solver", ["compiled", "lanes", "module"])
def test_a_trough_past_double_precision_draws_a_warning(solver):
    with pytest.warns(UserWarning, match="I falls lower than the solver can follow"):
        solver_for(solver, ABYSS)(times=[200])


def test_an_inflow_to_another_small_count_does_not_silence_the_warning():
    with pytest.warns(UserWarning, match="I falls lower than the solver can follow"):
        cc.parse(ABYSS + "-> R : 0.1\nR -> : 1000*R").simulate(times=[200])


@pytest.mark.parametrize("solver", ["compiled", "module"])
@pytest.mark.parametrize(
    "lines",
    [
        "I -> R : 9*I",
        "I -> R : 9*I\nat 150: S -> I : 5\n-> I : (0 if t < 150 else 9.1)*I",
        "I -> R : 9*I\n-> I : 0 if t < 150 else 1",
        "I -> R : 100 if I > 0 and t < 100 else 0\n-> I : 0.01*I",
        "I -> : 9*I\n-> R : 0 if t < 150 else 1\nR -> I : R",
        "at 10: I -> R : I\n-> I : 0.03*I",
    ],
)
def test_nothing_is_said_of_a_count_that_is_gone_or_seeded_anew(solver, lines, caplog):
    with warnings.catch_warnings(action="error"):
        solver_for(
            solver, f"time 0 to 200\ncompartment S, I, R\ninit S = 1e6\ninit I = 1000\n{lines}"
        )()
    assert "one person" not in caplog.text


DATA = pandas.DataFrame({"t": [0, 0.1, 0.2, 50, 160], "seen": [2000, 1400, 1170, 1000, 1000]})
COMMANDS = {
    "simulate": lambda model: model.simulate(),
    "ensemble": lambda model: model.ensemble({"depth": [10, 900]}),
    "measure": lambda model: model.measure(),
    "draws": lambda model: model.measure(draws={"depth": [10, 900]}),
    "rt": lambda _: cc.parse(ABYSS.replace("-> I : (0", "S -> I : S/1e6*(0")).rt(),
    "compare": lambda model: model.compare(),
    "threshold": lambda model: model.threshold(
        free={"depth": (600, 800)}, measure="last", target=1e9
    ),
    "optimize": lambda model: model.optimize(minimize="last", free="scale", until=140),
    "uncertainty": lambda model: model.uncertainty(vary="scale", runs=8, seed=1),
    "fit": lambda model: model.fit(DATA.assign(t=[0, 0.1, 0.2, 50, 150]), free="scale", starts=2),
}


def test_the_warning_is_in_the_json(tmp_path):
    (tmp_path / "abyss.cm").write_text(ABYSS)
    assert "W627" in run_command("measure", tmp_path / "abyss.cm", "--json").json()["warnings"][0]


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_the_warning_reaches_every_command(command):
    with pytest.warns(cc.CompartmentcWarning) as heard:
        result = COMMANDS[command](cc.parse(ABYSS))
    assert "W627" in [each.message.diagnostic.code for each in heard]
    assert "W627" in [each.code for each in result.warnings]


@pytest.mark.slow
@pytest.mark.parametrize("solver", DETERMINISTIC)
@pytest.mark.parametrize(
    "inflow, exact",
    [
        ("1e-40", 1e-40 * np.exp(90) / 0.3),
        ("(1e-35 if t > 20 else 0)", 1e-35 * np.exp(84) / 0.3),
        ("1e-40*t", 1e-40 * np.exp(90) / 0.09),
    ],
)
def test_growth_from_a_minute_inflow(solver, inflow, exact):
    text = f"time 0 to 300 step 300\ninit S = 1\nS -> R : 0\n-> I : 0.3*I + {inflow}"
    assert solver_for(solver, text)()["I"][-1] == pytest.approx(exact, rel=1e-4)


@pytest.mark.parametrize("inflow", [1e-8, 1e-10, 1e-14])
def test_growth_from_an_inflow_that_a_generous_atol_hides(inflow):
    model = cc.parse(f"time 0 to 300 step 300\ninit S = 1\nS -> R : 0\n-> I : 0.3*I + {inflow}")
    assert model.simulate(atol=1e-6)["I"][-1] == pytest.approx(inflow * np.exp(90) / 0.3, rel=1e-4)


def test_a_module_does_not_take_a_chain_that_fills_for_a_trough():
    text = """
        time 0 to 600 step 600
        index town = 1 to 20
        compartment S[town], I[town]
        init S[town] = 1
        init I[1] = 1e-6
        S[town] -> I[town] : 0.4*S[town]*I[town]
        I[town] -> : 0.2*I[town]
        I[town] -> I[town + 1] : 1e-6*I[town]
    """
    assert not solver_for("module", text)().warnings
