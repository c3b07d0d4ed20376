import numpy as np
import pandas as pd
import pytest
from commandline import run_command
from pytest import approx

import compartmentc as cc
from compartmentc.surveillance import backcalc

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")
CASES = [10, 30, 45, 40, 35, 30]
GIVEN = {"counts": "per-period", "delay": "exponential", "mean": 2}
COHORT = "backcalc backcalc_single_cohort.csv --counts cumulative --delay exponential --median 8"


def solve(columns=None, **options):
    frame = pd.DataFrame({"year": range(2001, 2007), "cases": CASES} | (columns or {}))
    return backcalc(frame, **GIVEN | options)


def test_totals_and_order_change_nothing():
    frame = pd.DataFrame({"всего": np.cumsum(CASES), "год": range(6), "note": "final"})[::-1]
    result = backcalc(frame, **GIVEN | {"counts": "cumulative"})
    assert result.infections.value == approx(solve().infections.value)


@pytest.mark.parametrize(
    ("times", "options", "following"),
    [
        (2020 + np.arange(6) / 4, {"mean": 0.5}, "2021.5"),
        (
            pd.date_range("2020-01-06", periods=6, freq="7D"),
            {"mean": 14, "unit": "day"},
            "2020-02-17",
        ),
        (pd.date_range("2019-08-31", periods=6, freq="ME"), {"unit": "months"}, "2020-02-29"),
        (
            pd.date_range("2020-01-01", periods=6, freq="QS"),
            {"mean": 0.5, "unit": "year"},
            "2021-07-01",
        ),
    ],
)
def test_the_delay_is_in_the_unit_of_the_times(times, options, following):
    result = solve({"year": times}, **options)
    assert result.infections.value == approx(solve().infections.value)
    assert str(result.projected_times[0]) == following


@pytest.mark.parametrize(
    ("columns", "options", "code", "words"),
    [
        ({}, {"counts": None}, "E934", "falls at times"),
        ({}, {"counts": "cumulative"}, "E931", "DataFrame:4"),
        ({"cases": [1, 2, None, 4, 5, 6]}, {}, "E931", "missing"),
        ({"cases": [1, 2, -3, 4, 5, 6]}, {}, "E931", "negative"),
        ({"cases": [0] * 6}, {}, "E931", "0 in every row"),
        ({"deaths": CASES}, {}, "E931", "cases, deaths"),
        ({"year": [1, 2, 3, 5, 6, 7]}, {}, "E932", "DataFrame:4"),
        ({"year": [1, 2, 2, 3, 4, 5]}, {}, "E932", "same time"),
        ({"year": pd.date_range("2020-01-01", periods=6)}, {}, "E933", "--unit"),
        ({}, {"unit": "day"}, "E930", "units of 'year'"),
        ({}, {"median": 3}, "E933", "exactly one"),
        ({}, {"mean": float("nan")}, "E930", "--mean"),
        ({}, {"delay": "gamma"}, "E933", "--shape"),
        ({}, {"delay": "weibul"}, "E933", "Did you mean 'weibull'"),
        ({}, {"free": "mean"}, "E930", "needs a curve"),
        ({}, {"free": "shape", "method": "quadratic"}, "E933", "shape"),
        ({}, {"horizon": 10**9}, "E930", "--horizon"),
        ({}, {"delay": [50, 50], "mean": None}, "E936", "100"),
        ({}, {"delay": [0, 1], "mean": None}, "E943", "at 2001"),
        ({}, {"delay": [0, 1], "mean": None, "method": "direct"}, "E938", "smooth"),
        ({}, {"delay": [1e-3, 0.999], "mean": None, "method": "direct"}, "E938", "one more case"),
        ({"cases": [0, 0, 0, 0, 0, 9]}, {"method": "quadratic"}, "E940", "do not determine"),
    ],
)
def test_what_is_refused(columns, options, code, words):
    with pytest.raises(cc.CompartmentcError, match=words) as caught:
        solve(columns, **options)
    assert caught.value.code == code


def test_doubtful_counts_draw_warnings():
    result = backcalc(pd.DataFrame({"rate": np.arange(10) + 0.5}), **GIVEN)
    assert [each.code for each in result.warnings] == ["W935", "W944"]


def test_the_command_gives_each_form(tmp_path):
    command = [*COHORT.split(), "--method", "direct"]
    found = run_command(*command, "--json", "--plot", tmp_path / "a.png").json()
    assert found["periods"]["infections"][0] == approx(100004.9)
    assert found["projection"]["time"] == [11, 12, 13, 14, 15]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert r"share\_seen" in run_command(*command, "--latex").out
    run_command(*command, "-o", tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv").projected.notna().sum() == 5
