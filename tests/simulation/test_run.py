import numpy as np
import pytest
from numpy.testing import assert_allclose

import compartmentc as cc

T = np.arange(11.0)
REMAINING = 100 * np.exp(-np.outer(T, [0.1, 0.2]))


def test_strata_are_axes_and_can_be_selected(decay):
    run = decay.simulate({"I[adult, north]": 0})
    assert run["I"].shape == (11, 2, 2)
    assert_allclose(run["I[child, place]"], REMAINING[:, [0, 0]], rtol=1e-6)
    assert_allclose(run["I[age, north]"], REMAINING * [1, 0], rtol=1e-6)
    assert_allclose(run["I[adult,south, east]"], REMAINING[:, 1], rtol=1e-6)
    assert np.shares_memory(run["I"], run["I[child,north]"])


def test_derivatives_have_the_parameters_strata_last(decay):
    run = decay.simulate(sensitivities=["size", "gamma"])
    assert run["dI/dgamma"].shape == (11, 2, 2, 2)
    expected = -T[:, None, None] * REMAINING[:, :, None] * np.eye(2)
    assert_allclose(run["dI[age,north]/dgamma"], expected, rtol=1e-6)
    assert_allclose(run["dill/dsize"], REMAINING.sum(axis=1) / 50, rtol=1e-6)


def test_each_column_of_the_frame_is_found_by_its_header(decay):
    run = decay.simulate(sensitivities="gamma[adult],I[child,north]")
    frame = run.to_frame()
    assert list(frame) == ["t", "date", *run.columns]
    assert "dR/dI[child,north]" in run.columns
    for name in run:
        assert (frame[name] == run[name]).all()
    assert str(frame["date"].iloc[-1].date()) == str(run.dates[-1]) == "2020-03-11"


def test_times_can_be_dates(decay):
    assert decay.simulate(until="2020-03-03").t.tolist() == [0, 1, 2]
    assert str(decay.simulate(times=[0.5]).dates[0]) == "2020-03-01T12:00:00"


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("Ill", "Did you mean 'ill'"),
        ("recovery", "output line"),
        ("I[chlid, north]", "Did you mean 'child'"),
        ("dR/dsize", "sensitivities"),
    ],
)
def test_a_missing_column_says_how_to_get_it(decay, name, advice):
    run = decay.simulate()
    assert name not in run
    with pytest.raises(cc.InputError, match=advice):
        run[name]


def test_a_compartment_keeps_its_name_when_the_table_wants_it():
    model = cc.parse("time 2020-01-01 to 2020-01-02\ninit run = 5\nrun -> date : run")
    frame = model.ensemble({"run": [1, 2]}).to_frame()
    assert list(frame) == ["run_", "t", "date_", "run", "date"]


def test_a_peak_does_not_depend_on_the_reporting_times(sir):
    assert sir.simulate(times=[160]).peak("I") == pytest.approx((26.92376, 4781.802), rel=1e-6)


def test_a_peak_may_lie_at_either_end(decay):
    run = decay.simulate({"I[adult, place]": 7})
    time, height = run.peak("I")
    assert (time.tolist(), height.tolist()) == ([[0, 0], [0, 0]], [[100, 100], [7, 7]])
    assert run.peak("I[adult, north]") == (0, 7)
    assert run.peak("R").time == pytest.approx(10)


def test_the_peak_of_an_incidence_is_its_busiest_period():
    # The flow t*(9 - t) is highest at 4.5, and adds up to 20 + 1/6 between 4 and 5.
    model = cc.parse("time 0 to 9\nf: -> A : t*(9 - t)\nlet new = incidence(f)\noutput x = 6*new")
    assert model.simulate(times=[2, 9]).peak("x") == pytest.approx((5, 121))


def test_tolerances_reach_the_solver(decay):
    def error(**accuracy):
        end = decay.simulate({"gamma": 1}, times=[10], **accuracy)["ill"][0]
        return abs(end / (400 * np.exp(-10)) - 1)

    assert error(rtol=1e-12) < 1e-10 < error(rtol=1e-3)
    assert error(rtol=1e-3, max_step=0.01) < 1e-10
    assert error(rtol=1e-12, atol=1e-3) > 1e-10
