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


def test_more_starts_find_what_the_usual_ones_miss():
    model, frequencies = cc.parse(WAVE), [123.4, 281.9]
    usual, many = (
        [model.fit(wave(w), starts=count).estimates["w"] for w in frequencies]
        for count in (32, 1500)
    )
    assert usual != pytest.approx(frequencies, abs=1)
    assert many == pytest.approx(frequencies)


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
