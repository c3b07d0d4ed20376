import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from solving import Solved


def exposure(hazard, end=365, **options):
    """The integral of a hazard, read off the decay of a cohort."""
    text = f"time 0 to {end}\ninit S = 1000\nS -> V : ({hazard})*S"
    return -math.log(Solved(text, times=[0, end], **options)["S"][-1] / 1000)


def test_a_one_day_pulse_is_not_stepped_over():
    text = "time 0 to 365\ninit S = 1000\nlet v = 0.5 if 200 <= t < 201 else 0\nS -> V : v*S"
    assert Solved(text, times=[0, 365])["V"][-1] == pytest.approx(1000 * (1 - math.exp(-0.5)))


@pytest.mark.parametrize(
    ("hazard", "expected"),
    [
        ("500 if t > 200 and not t >= 200.001 else 0", 0.5),
        ("1 if 400 - 2*t > 0 and 199.5 < t else 0", 0.5),
        ("5 if abs(t - 100) < 0.01 else 0", 0.1),
        ("max(0, 1 - abs(t - 200)/0.01)", 0.01),
        ("min(1, max(0, t - 364))", 0.5),
        ("0.01 if mod(t, 7) < 2 else 0", 0.01 * (52 * 2 + 1)),
        ("0.01 if mod(-t, 7) < 2 else 0", 0.01 * 52 * 2),
        ("0.01 if mod(floor(t), 7) == 6 else 0", 0.52),
        ("0.01 if mod(t, 0.1) < 0.03 else 0", 0.01 * 0.03 * 3650),
        ("1 if ceil(t/2) == 50 else 0", 2),
        ("1 if t == 5 else 0", 0),
        ("0.01 if sin(2*pi*t/365) > 0.5 else 0", 0.01 * 365 / 3),
        ("exp(-((t - 200)/0.5)^2)", 0.5 * math.sqrt(math.pi)),
    ],
)
def test_every_shape_of_pulse_gives_its_area(hazard, expected):
    assert exposure(hazard) == pytest.approx(expected, rel=1e-6, abs=1e-12)


def test_conditions_see_through_lets_and_strata():
    run = Solved("""
        time 0 to 100
        index region = a, b
        param opens[region] = [20.5, 70.25]
        let since[region] = t - opens[region]
        init S[region] = 1
        S[region] -> V[region] : S[region]*(100 if 0 <= 2*since[region] < 0.02 else 0)
    """)
    assert_allclose(run.values[[20, 21, 100], :2], np.exp([[0, 0], [-1, 0], [-1, -1]]), rtol=1e-7)


@pytest.mark.parametrize("condition", ["S > 0", "S >= 0", "not S <= 0", "V < 250"])
def test_a_constant_flow_stops_when_its_source_is_empty(condition):
    run = Solved(f"time 0 to 10\ninit S = 250\nS -> V : 100 if {condition} else 0")
    assert_allclose(run["S"], [250, 150, 50] + [0] * 8, atol=1e-10)
    assert run["V"][-1] == pytest.approx(250, rel=1e-12)


@pytest.mark.parametrize(
    "band",
    [
        "500 < X < 500.001",
        "abs(X - 500) < 0.0005",
        "0.0005 >= abs(X - 500)",
        "not abs(X - 500) > 0.0005",
        "not 0.0005 <= abs(X - 500)",
    ],
)
def test_a_narrow_band_of_the_state_is_found(band):
    run = Solved(f"time 0 to 1000 step 1000\n-> X : 1\n-> Y : 1 if {band} else 0")
    assert run["Y"][-1] == pytest.approx(0.001, rel=1e-6)


def test_floor_of_a_state():
    assert Solved("time 0 to 4.5\n-> X : 1\n-> Y : floor(X)")["Y"][-1] == pytest.approx(8)


def test_transfers_at_one_instant_read_the_state_before_it_and_are_reported_after():
    run = Solved("""
        time 0 to 0.5 step 0.1
        init A = 100
        A -> B : 0*A
        at 0: -> C : 7
        at 0.3: A -> B : 0.3*A
        at 3*0.1: A -> C : 0.7*A
        at 0.5: B -> : 1
    """)
    assert_allclose(run.values, [[100, 0, 7]] * 3 + [[0, 30, 77]] * 2 + [[0, 29, 77]], atol=1e-12)


def test_every_counts_from_its_first_time_and_skips_those_before_the_run():
    run = Solved("time 10 to 11 step 0.1\nA -> : 0*A\nevery 0.2 from 0.1: -> A : 1")
    assert run["A"].tolist() == [0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5]


def test_a_transfer_reads_conditions_as_they_stand_at_its_time():
    run = Solved("time 0 to 6\nlet n = 5 if t >= 3 else 1\n-> A : 0*n\nat 3: -> A : n")
    assert run["A"][-1] == 5


def test_the_state_is_held_until_the_start():
    text = "time 0 to 6 start t0\nparam t0 = 2.5\ninit I = 1\n-> I : I"
    run = Solved(text, by=["t0"])
    growth = np.exp(np.maximum(run.t - 2.5, 0))
    assert_allclose(run["I"], growth, rtol=1e-7)
    assert_allclose(run.derivative("I", "t0"), np.where(run.t > 2.5, -growth, 0), rtol=1e-7)
    assert Solved(text, {"t0": -3})["I"][0] == pytest.approx(math.exp(3))
    assert Solved(text, {"t0": 9})["I"].tolist() == [1] * 7


@pytest.mark.parametrize(("shape", "area"), [("linear", 0.5 * 10 * 0.2), ("step", 10 * 0.1)])
def test_a_spike_in_a_series_is_not_missed(tmp_path, shape, area):
    (tmp_path / "x.csv").write_text("t,x\n0,0\n200,0\n200.1,10\n200.2,0\n365,0\n")
    text = f'time 0 to 365\ninput x = series("x.csv", "x", {shape})\n-> A : x\noutput shown = x'
    run = Solved(text, times=[200.05, 200.1, 365], folder=tmp_path)
    assert run["A"][-1] == pytest.approx(area, rel=1e-9)
    assert_allclose(run["shown"], [5 if shape == "linear" else 0, 10, 0], atol=1e-9)


def test_a_switch_time_that_falls_on_a_knot_has_the_right_derivative(tmp_path):
    (tmp_path / "x.csv").write_text("t,x\n0,1\n4,3\n10,3\n")
    text = """
        time 0 to 10
        param on = 4
        param lead = 6
        input x = series("x.csv", "x", step)
        -> A : x if t >= on else 0
        -> B : x if t >= 10 - lead else 0
        -> C : 1 if t >= 4 else 0
    """
    run = Solved(text, by=["on", "lead"], folder=tmp_path)
    assert [run.derivative(name, "on")[-1] for name in "ABC"] == pytest.approx([-3, 0, 0])
    assert [run.derivative(name, "lead")[-1] for name in "ABC"] == pytest.approx([0, 1, 0])


def test_a_variable_may_go_negative():
    run = Solved("time 0 to 20\nvariable x, v\nx' = v\nv' = -x\ninit x = 1\n-> A : x^2")
    assert_allclose(run["x"], np.cos(run.t), atol=1e-7)


def test_a_variable_that_holds_only_round_off_does_not_stall_the_run():
    text = """
        time 0 to 200
        init S = 999.9
        init I = 0.1
        S -> I : 0.3*S*I/1000
        I -> R : 0.1*I
        variable drift
        drift' = S + I + R - 1000
    """
    run = Solved(text, max_steps=2000)
    assert abs(run["drift"]).max() < 1e-9


@pytest.mark.parametrize(("w", "params"), [(1, None), (5, {"w": 1})])
def test_a_weekly_rate_is_converted_to_days(w, params):
    text = f"time 0 to 7 unit day\nparam w = {w} unit 1/week\ninit R = 1000\nR -> S : w*R"
    run = Solved(text, params, by=["w"])
    assert run["S"][-1] == pytest.approx(632.1205588)
    assert run.derivative("S", "w")[-1] == pytest.approx(1000 / math.e)


def test_incidence_covers_its_own_period_whatever_times_are_asked_for():
    text = """
        time 0 to 400
        init I = 1000
        recovery: I -> R : 0.1*I
        output weekly = incidence(recovery, 7)
        output daily = incidence(recovery)
    """
    for times in ([14, 21, 28, 400], [3, 14, 14.5, 28], list(range(30))):
        run = Solved(text, times=times)
        for name, width in (("weekly", 7), ("daily", 1)):
            before = np.exp(-0.1 * np.maximum(run.t - width, 0))
            assert_allclose(run[name], 1000 * (before - np.exp(-0.1 * run.t)), rtol=1e-6)
