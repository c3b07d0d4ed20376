from importlib import resources

import pytest
from commandline import run_command

RUSSIA = "hiv_russia", resources.files("compartmentc.models") / "russia_hiv_2008_2017.csv"
ENVELOPE = "refit", *RUSSIA, "--factor", "1:1.33", "--runs", 40, "--seed", 1
GRID = "--grid", "gamma=0.05:1:0.01", "--grid", "beta=0.1:1:0.01"


def test_fit_on_a_grid():
    found = run_command("fit", *RUSSIA, *GRID, "--json").json()
    assert found["estimates"] == {"beta": 0.13, "gamma": 0.05}


@pytest.mark.slow
def test_the_table_the_json_and_the_summary_agree(tmp_path):
    rows = run_command(*ENVELOPE, "--each").rows()
    worst = max(rows, key=lambda row: float(row["peak_size"]))
    assert float(worst["R0"]) == pytest.approx(float(worst["beta"]) / float(worst["gamma"]))

    found = run_command(*ENVELOPE, "--json").json()
    assert found["extremes"]["highest"]["beta"] == float(worst["beta"])
    assert found["factor"] == {"share": [1, 1.33]}
    assert len(found["bands"]["I"]["q50"]) == 101

    shown = run_command(*ENVELOPE, "--plot", tmp_path / "refits.png", terminal=True)
    assert f"{float(worst['beta']):.6g}" in shown.out
    assert "W471: gamma sits on a bound" in shown.err
    assert (tmp_path / "refits.png").read_bytes().startswith(b"\x89PNG")


def test_bands_on_a_grid():
    rows = run_command(*ENVELOPE, *GRID, "--columns", "I", "--times", "2008,2050").rows()
    assert [row["t"] for row in rows] == ["2008", "2050"]
    assert float(rows[0]["max"]) == pytest.approx(436450 / 143e6)


@pytest.mark.parametrize(
    "options", [("--factor", "1.33"), ("--factor", "shar=1:2"), ("--each", "--bands")]
)
def test_wrong_options(options):
    assert run_command("refit", *RUSSIA, *options).status == 2
