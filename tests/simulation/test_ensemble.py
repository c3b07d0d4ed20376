import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import compartmentc as cc


def test_each_row_is_a_run(decay):
    draws = pd.DataFrame({"size": [10, 20, 30], "gamma[adult]": [0.3, 0.4, 0.5]}, index=[9, 3, 1])
    ensemble = decay.ensemble(draws, {"gamma": 1}, times=[0, 2])
    assert ensemble["I"].shape == (3, 2, 2, 2)
    rates = np.column_stack([np.ones(3), draws["gamma[adult]"]])
    expected = draws[["size"]].to_numpy() * np.exp(-2 * rates)
    assert_allclose(ensemble["I[age, north]"][:, 1], expected, rtol=1e-6)

    frame = ensemble.to_frame()
    assert frame[["run", "t"]].to_numpy().tolist() == [[run, t] for run in range(3) for t in (0, 2)]
    assert_allclose(frame["I[adult,north]"][1::2], expected[:, 1], rtol=1e-6)


@pytest.mark.parametrize(
    ("draws", "rates"),
    [
        ({"gamma": [1, 2]}, [[1, 1], [2, 2]]),
        ({"gamma": [[1, 2], [3, 4]]}, [[1, 2], [3, 4]]),
        ({"gamma[child]": ["1/2", "3"], "gamma": [1, 2]}, [[0.5, 1], [3, 2]]),
    ],
)
def test_draws_of_a_stratified_parameter(decay, draws, rates):
    left = decay.ensemble(draws, times=[1])["I[age, north]"][:, 0]
    assert_allclose(-np.log(left / 100), rates, rtol=1e-6)


def test_columns_keep_only_what_is_asked_for(decay):
    draws = {"size": [1, 2]}
    whole = decay.ensemble(draws, sensitivities="size")
    part = decay.ensemble(draws, sensitivities="size", columns=["ill", "I[age, north]"])
    assert part.columns[:4] == ["ill", "I[child,north]", "I[adult,north]", "dill/dsize"]
    assert all((part[name] == whole[name]).all() for name in part)
    assert (part.peak("R").height == whole.peak("R").height).all()
    with pytest.raises(cc.InputError, match="not kept"):
        part["I"]


def test_peaks_follow_the_closed_form_on_any_number_of_threads(sir):
    beta = np.linspace(0.3, 2, 300)
    one, two = (sir.ensemble({"beta": beta}, threads=threads) for threads in (1, 2))
    assert (one["I"] == two["I"]).all()
    threshold = 10001 * 0.1 / beta
    expected = 10001 - threshold * (1 + np.log(10000 / threshold))
    assert_allclose(two.peak("I").height, expected, rtol=1e-6)


def test_later_changes_to_the_draws_do_not_reach_the_result(sir):
    beta = np.array([0.5])
    ensemble = sir.ensemble({"beta": beta})
    beta[0] = 2
    assert ensemble.peak("I").height == pytest.approx([4781.802], rel=1e-6)


def test_a_failed_run_is_reported_and_leaves_the_others_whole():
    with pytest.warns(cc.CompartmentcWarning):
        model = cc.parse("time 0 to 10\ninit S = 250\nS -> V : doses")
    with pytest.warns(cc.CompartmentcWarning, match="1 of 3 runs failed"):
        ensemble = model.ensemble({"doses": [10, 100, 20]})
    assert ensemble.failed.tolist() == [False, True, False]
    assert list(ensemble.failures) == [1]
    assert "2.5" in ensemble.failures[1].message
    assert np.isnan(ensemble["V"][1]).all()
    assert_allclose(ensemble["V"][:, -1], [100, np.nan, 200])
    assert_allclose(ensemble.peak("V").height, [100, np.nan, 200])


@pytest.mark.parametrize(
    ("draws", "complaint"),
    [
        ([1, 2], "DataFrame or a dictionary"),
        ({}, "no columns"),
        ({"size": []}, "not a column"),
        ({"size": 3}, "not a column"),
        ({"size": [1, 2], "gamma": [1]}, "differ in length"),
        ({"gamma": [[1, 2, 3]]}, "shape"),
        ({"gamma": [[1, 2], [3]]}, "different lengths"),
        ({"gamma": [1, 6]}, "outside its bounds"),
        ({"gamma": [1, np.nan]}, "cannot be nan"),
        ({"gamma": [1, None]}, "cannot be None"),
        ({"gamma": np.ma.masked_equal([1, 2], 2)}, "masked"),
        ({"gamma": pd.DataFrame({"adult": [1], "child": [2]})}, "column of its own"),
        ({"gama": [1]}, "Did you mean 'gamma'"),
        ({"R": [-1]}, "below zero"),
        (pd.DataFrame([[1, 2]], columns=["size", "size"]), "both set size"),
    ],
)
def test_wrong_draws_are_refused(decay, draws, complaint):
    with pytest.raises(cc.InputError, match=complaint):
        decay.ensemble(draws)
