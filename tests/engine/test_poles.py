"""A rate may be singular in t. A run passes the singularity only if its integral is finite."""

import numpy as np
import pytest

import compartmentc as cc

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")


def model_of(rate, others=""):
    return cc.parse(f"time 0 to 3\nparam a = 1\nvariable X\nX' = {rate}\n{others}")


@pytest.mark.parametrize(
    ("rate", "pole"),
    [
        ("a/(1.3 - t)^2", "1.3"),
        ("a/(1.3 - t)", "1.3"),
        ("a*abs(1.3 - t)^-1.5", "1.3"),
        ("(sin(a*t)/cos(a*t))^2", "1.57"),
        ("tan(a*t)", "1.57"),
        ("1 + 0.01*abs(tan(a*t))", "1.57"),
    ],
)
@pytest.mark.parametrize("others", ["", "init S = 1e6\nS -> R : S/10"])
def test_a_divergent_integral_stops_the_run(rate, pole, others):
    with pytest.raises(cc.ComputationError, match=rf"(?s)E62[13].*t = {pole}"):
        model_of(rate, others).simulate()


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("a*((t - 1.3)^2)^-0.25", 2 * (np.sqrt(1.3) + np.sqrt(1.7))),
        ("a*(t + 1e-30)^-0.5", 2 * np.sqrt(3)),
        ("a*(t - 1.5)/abs(t - 1.5) + 1", 3),
        ("a*exp(-1/(t - 1.3)^2)/(t - 1.3)^3", (np.exp(-1 / 1.7**2) - np.exp(-1 / 1.3**2)) / 2),
        ("a/(1 + tan(t)^2)", 1.5 + np.sin(6) / 4),
    ],
)
def test_a_finite_integral_is_passed(rate, integral):
    assert model_of(rate).simulate(times=[0, 3])["X"][-1] == pytest.approx(integral, rel=1e-5)


def test_the_sawtooth_has_its_jump_in_the_sensitivities():
    """X(3) = (3 a - pi)^2/(2 a), so dX/da = 3 (3 - pi) - (3 - pi)^2/2 at a = 1."""
    run = model_of("atan(tan(a*t))").simulate(times=[0, 3], sensitivities=["a"])
    assert run["X"][-1] == pytest.approx((3 - np.pi) ** 2 / 2, abs=1e-7)
    expected = 3 * (3 - np.pi) - (3 - np.pi) ** 2 / 2
    assert run["dX/da"][-1] == pytest.approx(expected, rel=1e-6)
