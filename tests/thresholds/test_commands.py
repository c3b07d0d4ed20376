"""The formats and plots of `threshold`."""

import csv

import pytest
from commandline import run_command
from pytest import approx


@pytest.mark.slow
@pytest.mark.parametrize(
    "words, column, expected",
    [
        ("threshold sis --free c=1:4 --target 0.5", "c", []),
        ("threshold sis --free c", "c", [1]),
        ("threshold gonorrhoea --per-group", "column sum", [1.8, 12]),
        ("threshold sis --per-group --free c", "c", [1]),
    ],
)
def test_tables_and_plots(words, column, expected, tmp_path):
    table, plot = tmp_path / "table.csv", tmp_path / "plot.png"
    assert run_command(*words.split(), "-o", table, "--plot", plot).status == 0
    rows = csv.DictReader(table.read_text().splitlines())
    assert [float(row[column]) for row in rows] == approx(expected)
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_two_free_parameters_give_a_region():
    words = (
        "threshold sir --free beta=0.2:1 --free gamma=0.01:0.1 --measure peak_size --target 5000"
    )
    result = run_command(*words.split(), "--json").json()
    # The peak's height depends on beta/gamma alone.
    ratios = [x / y for x, y in zip(*result["boundary"].values(), strict=True)]
    assert len(ratios) > 10
    assert ratios == approx([ratios[0]] * len(ratios))


@pytest.mark.parametrize(
    "words",
    [
        "threshold sir",
        "threshold sir --free beta,gamma,S",
        "threshold tiesis --free k,k[high]",
        "threshold sir --per-group --measure peak_size",
    ],
)
def test_unusable_arguments_are_refused(words):
    result = run_command(*words.split())
    assert (result.status, "E820" in result.err) == (2, True)
