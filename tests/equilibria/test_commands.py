"""The formats and plots of `equilibria` and `outbreak`."""

import csv

from commandline import run_command
from pytest import approx


def test_equilibria_as_json():
    free, endemic = run_command("equilibria", "sis", "--set", "D=4", "--json").json()["equilibria"]
    assert (free["kind"], endemic["stability"]) == ("disease-free", "stable")
    assert endemic["state"] == approx({"S": 5000.5, "I": 5000.5})
    assert endemic["eigenvalues"] == [approx([-0.25, 0])]


def test_table_and_plot(tmp_path):
    table, plot = tmp_path / "table.csv", tmp_path / "plot.png"
    assert run_command("equilibria", "sis", "-o", table, "--plot", plot).status == 0
    rows = csv.DictReader(table.read_text().splitlines())
    assert [float(row["value"]) for row in rows] == approx([10001, 0, 2000.2, 8000.8])
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_outbreak_as_json_with_a_plot(tmp_path):
    result = run_command("outbreak", "sir", "--json", "--plot", tmp_path / "path.svg").json()
    assert result["peak_height"] == approx(4781.802)
    assert (tmp_path / "path.svg").stat().st_size
