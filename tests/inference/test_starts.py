import numpy as np
import pandas as pd
import pytest
from commandline import run_command

import compartmentc as cc

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")

# A frequency has a top of its likelihood every few tenths.
WAVE = """
time 0 to 30
param w = 1 in 0 to 300
init I = 10
I -> R : I/50
observe y ~ normal(I*sin(w*t), 1)
fit w
"""
T = np.sort(np.random.default_rng(0).uniform(0, 30, 25))


def wave(frequency):
    return pd.DataFrame({"t": T, "y": 10 * np.exp(-T / 50) * np.sin(frequency * T)})


@pytest.mark.slow
def test_more_starts_find_what_the_usual_ones_miss():
    model, frequencies = cc.parse(WAVE), [123.4, 281.9]
    usual, many = (
        [model.fit(wave(w), starts=count).estimates["w"] for w in frequencies]
        for count in (32, 1500)
    )
    assert usual != pytest.approx(frequencies, abs=1)
    assert many == pytest.approx(frequencies)


@pytest.mark.slow
def test_a_cluster_gives_what_threads_give(tmp_path):
    pytest.importorskip("distributed")
    from clusters import LoopbackCluster

    model, data = tmp_path / "wave.cm", tmp_path / "wave.csv"
    model.write_text(WAVE)
    wave(123.4).to_csv(data, index=False)
    cluster = LoopbackCluster(tmp_path)
    try:
        cluster.ensure_workers(1)
        far = cc.load(model).fit(data, starts=100, scheduler=cluster.client)
        assert far.to_dict() == cc.load(model).fit(data, starts=100).to_dict()
        command = "fit", str(model), str(data), "--json"
        by_address = run_command(*command, "--scheduler", cluster.address)
        assert by_address.json() == run_command(*command).json()
    finally:
        cluster.close()


@pytest.mark.parametrize("frequency", [17.3, 58.1, 281.9])
def test_a_fit_that_misses_the_truth_says_that_it_may_have(frequency):
    result = cc.parse(WAVE).fit(wave(frequency))
    is_found = result.estimates["w"] == pytest.approx(frequency)
    assert is_found or "W458" in [each.code for each in result.warnings]


def test_a_gross_misfit_is_searched_further():
    """Fewer starts than usual are taken at their word."""
    model, data = cc.parse(WAVE), wave(123.4)
    assert model.fit(data, starts=31).estimates["w"] != pytest.approx(123.4, abs=1)
    assert model.fit(data).estimates["w"] == pytest.approx(123.4)


def test_a_wrong_model_with_one_optimum_is_blamed_without_doubt_of_the_search():
    model = cc.parse("time 0 to 30\ninit I = 900\nI -> R : g*I\nobserve y ~ poisson(I)\nfit g")
    result = model.fit(pd.DataFrame({"t": range(1, 30), "y": range(870, 0, -30)}))
    assert [each.code for each in result.warnings] == ["W446", "W457"]
