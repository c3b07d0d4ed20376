"""The commands' formats and pictures."""

import csv

import pytest
from commandline import run_command
from pytest import approx


def test_equilibria_as_json():
    free, endemic = run_command("equilibria", "sis", "--set", "D=4", "--json").json()["equilibria"]
    assert (free["kind"], endemic["stability"]) == ("disease-free", "stable")
    assert endemic["state"] == approx({"S": 5000.5, "I": 5000.5})
    assert endemic["eigenvalues"] == [approx([-0.25, 0])]


@pytest.mark.parametrize(
    "words, column, expected",
    [
        ("equilibria sis", "value", [10001, 0, 2000.2, 8000.8]),
        ("threshold sis --free c=1:4 --target 0.5", "c", []),
        ("threshold sis --free c", "c", [1]),
        ("threshold gonorrhoea --per-group", "column sum", [1.8, 12]),
        ("threshold sis --per-group --free c", "c", [1]),
    ],
)
def test_tables_and_pictures(words, column, expected, tmp_path):
    table, picture = tmp_path / "table.csv", tmp_path / "picture.png"
    assert run_command(*words.split(), "-o", table, "--plot", picture).status == 0
    rows = csv.DictReader(table.read_text().splitlines())
    assert [float(row[column]) for row in rows] == approx(expected)
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_two_free_parameters_give_a_region():
    words = (
        "threshold sir --free beta=0.2:1 --free gamma=0.01:0.1 --measure peak_size --target 5000"
    )
    found = run_command(*words.split(), "--json").json()
    # The peak's height hangs on beta/gamma alone.
    ratios = [x / y for x, y in zip(*found["boundary"].values(), strict=True)]
    assert len(ratios) > 10
    assert ratios == approx([ratios[0]] * len(ratios))


def test_outbreak_as_json_with_a_picture(tmp_path):
    found = run_command("outbreak", "sir", "--json", "--plot", tmp_path / "path.svg").json()
    assert found["peak_height"] == approx(4781.802)
    assert (tmp_path / "path.svg").stat().st_size


@pytest.mark.parametrize(
    "words",
    [
        "threshold sir",
        "threshold sir --free beta,gamma,S",
        "threshold tiesis --free k,k[high]",
        "threshold sir --per-group --measure peak_size",
    ],
)
def test_an_unusable_question_is_refused(words):
    result = run_command(*words.split())
    assert (result.status, "E820" in result.err) == (2, True)
