"""`backcalc` and `forecast` accept the same times, and continue them alike."""

import pandas as pd
import pytest

import compartmentc as cc
from compartmentc.surveillance import backcalc, forecast

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")
CASES = [10, 30, 45, 40, 35, 30, 28, 31, 22, 25, 19, 20]


def next_by_backcalc(times):
    unit = "day" if isinstance(times[0], str) else None
    data = pd.DataFrame({"time": times, "cases": CASES})
    result = backcalc(data, counts="per-period", delay="none", unit=unit, method="direct")
    return result.to_dict()["projection"]["time"][:2]


def next_by_forecast(times):
    data = pd.DataFrame({"time": times, "cases": CASES})
    return forecast(data, order="0,1,0", horizon=2, origins=0).to_dict()["forecast"]["time"]


def monthly(first, months=1):
    start = pd.Timestamp(first)
    return [str((start + pd.DateOffset(months=months * row)).date()) for row in range(12)]


def days_after(first, offsets):
    return [str((pd.Timestamp(first) + pd.Timedelta(days=days)).date()) for days in offsets]


@pytest.mark.parametrize("following", [next_by_backcalc, next_by_forecast])
@pytest.mark.parametrize(
    ("times", "expected"),
    [
        (monthly("2020-01-30"), ["2021-01-30", "2021-02-28"]),
        (monthly("2019-01-29"), ["2020-01-29", "2020-02-29"]),
        (monthly("2020-01-31"), ["2021-01-31", "2021-02-28"]),
        (monthly("1950-03-30", 3), ["1953-03-30", "1953-06-30"]),
        (days_after("2020-01-01", range(0, 84, 7)), ["2020-03-25", "2020-04-01"]),
        # One row is off by 1% of a step, and by 4% where the times are fractions.
        (
            days_after("2020-01-01", [0, 101, *range(200, 1200, 100)]),
            days_after("2020-01-01", [1200, 1300]),
        ),
        ([0, 101, *range(200, 1200, 100)], [1200, 1300]),
        ([0, 0.26, *(row / 4 for row in range(2, 12))], [3, 3.25]),
    ],
)
def test_the_times_go_on(following, times, expected):
    assert following(times) == expected


@pytest.mark.parametrize(
    ("following", "code"), [(next_by_backcalc, "E932"), (next_by_forecast, "E952")]
)
@pytest.mark.parametrize(
    ("times", "words"),
    [
        ([*monthly("2020-01-30")[:11], "2021-01-30"], "no row for 2020-12-30"),
        ([0, 103, *range(200, 1200, 100)], "the row after 0 should be 100"),
        ([0, 0.27, *(row / 4 for row in range(2, 12))], "not evenly spaced"),
        ([1, *range(1, 12)], "same time in 'time'"),
    ],
)
def test_each_command_refuses_with_its_own_code(following, code, times, words):
    with pytest.raises(cc.InputError, match=f"{code}.*{words}"):
        following(times)


def test_months_dated_on_the_30th_have_a_season_of_twelve():
    days = [x for year in (2018, 2019, 2020) for x in monthly(f"{year}-01-30")]
    data = pd.DataFrame({"time": days, "cases": [x + row % 5 for row, x in enumerate(CASES * 3)]})
    assert "[12]" in forecast(data, order="0,0,0", seasonal="0,1,0", origins=0).model
