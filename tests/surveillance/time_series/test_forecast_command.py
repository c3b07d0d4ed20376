"""Times, refusals and output."""

import numpy as np
import pandas as pd
import pytest
from commandline import run_command

import compartmentc as cc
from compartmentc.surveillance import forecast
from compartmentc.surveillance.time_series import estimation

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")

VALUES = np.round(100 + 10 * np.random.default_rng(1).normal(size=20), 1)
YEARS = pd.DataFrame({"year": range(2001, 2021), "y": VALUES, "x": VALUES[::-1]})


def dated(step, end):
    return list(pd.date_range(end=end, periods=20, freq=step).strftime("%Y-%m-%d"))


@pytest.mark.parametrize(
    ("times", "weeks", "future"),
    [
        (range(2001, 2021), None, [2021, 2022]),
        (dated("D", "2020-02-28"), None, ["2020-02-29", "2020-03-01"]),
        (dated("7D", "2020-02-28"), None, ["2020-03-06", "2020-03-13"]),
        (dated("MS", "2020-12-01"), None, ["2021-01-01", "2021-02-01"]),
        (dated("ME", "2020-01-31"), None, ["2020-02-29", "2020-03-31"]),
        (dated("YS", "2020-01-01"), None, ["2021-01-01", "2022-01-01"]),
        ([day[:7] for day in dated("MS", "2020-11-01")], None, ["2020-12", "2021-01"]),
        ([f"2015-W{week}" for week in range(33, 53)], "iso", ["2015-W53", "2016-W01"]),
        ([f"2015-W{week}" for week in range(33, 53)], "mmwr", ["2016-W01", "2016-W02"]),
    ],
)
def test_forecasts_carry_their_times_whatever_the_order_of_rows(times, weeks, future):
    data = pd.DataFrame({"when": times, "y": VALUES})[::-1]
    table = forecast(data, order="0,1,0", horizon=2, origins=0, weeks=weeks).to_dict()["forecast"]
    assert table["when"] == future
    assert table["forecast"] == pytest.approx([VALUES[-1]] * 2)


def changed(column, row, value):
    data = YEARS.astype(float)
    data.loc[row, column] = value
    return data


@pytest.mark.parametrize(
    ("data", "options", "said"),
    [
        (YEARS.drop(5), {}, "E952.*no row for 2006"),
        (changed("year", 5, 2006.4), {}, "E952.*not evenly spaced"),
        (changed("year", 5, 2005), {}, "E952.*same time in 'year'"),
        (changed("y", 5, np.nan), {}, "E953.*'y' has no value at 2006"),
        (changed("x", 19, np.nan), {"inputs": "x"}, "E953.*'x' has no value at 2020"),
        (changed("y", 5, 0), {"log": True}, "E954.*2006"),
        (YEARS[:1], {}, "E955.*too short"),
        (YEARS[:7], {}, "E955.*it has 7 values.*needs 8"),
        (YEARS[:12], {"order": "4,2,2"}, "E955.*needs 16"),
        (YEARS, {"period": 12}, "E955.*needs 36"),
        (YEARS.assign(y=0), {}, "E957.*'y' does not vary"),
        (YEARS.assign(y=range(20)), {}, "E957"),
        (YEARS.assign(x=3), {"inputs": "x"}, "E957.*'x' does not vary"),
        (YEARS.assign(x=2 * VALUES), {"series": "y,x"}, "E957.*follows exactly"),
        (pd.DataFrame({"t": range(5001), "y": 1}), {}, "E956"),
        (YEARS, {"series": ()}, "E951.*which column"),
        (YEARS[["y"]], {}, "E951.*taken as the times"),
        (YEARS, {"sweep": {"x": "1,2"}}, "E951.*not an input"),
        (YEARS, {"inputs": "x", "sweep": {"x": "5:1"}}, "E950.*sweep"),
        (YEARS, {"inputs": "x", "sweep": {"x": "0,1"}, "input_shape": {"x": "log"}}, "E954"),
        (YEARS, {"inputs": "x", "input_shape": {"x": "saturating"}}, "E950.*shape"),
        (YEARS, {"order": "1,1"}, "E950.*three whole numbers"),
        (YEARS, {"seasonal": "0,1,1"}, "E950.*needs a period"),
        (YEARS, {"level": 95}, "E950.*below 1"),
        (YEARS, {"order": "0,0,0", "table": "sweep"}, "E950.*needs a sweep"),
    ],
)
def test_what_cannot_be_forecast_is_refused(data, options, said):
    with pytest.raises(cc.InputError, match=said):
        forecast(data, **{"series": "y", **options})


def test_a_fit_that_does_not_converge_gives_no_forecast(monkeypatch):
    monkeypatch.setattr(estimation, "MAX_ITERATIONS", 1)
    result = run_command("forecast", "treatment_sites.csv", "--series", "hiv", "--order", "2,0,2")
    assert (result.status, result.out) == (1, "")
    assert "E958: the fit of ARIMA(2,0,2) with a constant did not converge" in result.err


def test_where_keeps_one_group():
    both = pd.concat([YEARS.assign(region="north"), YEARS.assign(region="south", y=VALUES + 50)])
    result = forecast(both, "y", where={"region": "south"}, order="0,0,0", origins=0)
    assert result.coefficients["constant"] == pytest.approx(VALUES.mean() + 50)


def test_the_command_writes_each_format(tmp_path):
    command = ["forecast", "treatment_sites.csv", "--series", "hiv", "--order", "1,0,0"]
    command += ["--inputs", "sites", "--sweep", "sites=50,100", "--horizon", 2, "--origins", 1]
    given = run_command(*command, "--json", "--plot", tmp_path / "a.svg").json()
    assert given["forecast"]["month"] == ["2020-01", "2020-02"]
    assert "hiv at 2020-02" in (tmp_path / "a.svg").read_text("utf-8")
    run_command(*command, "--table", "sweep", "-o", tmp_path / "a.csv")
    saved = pd.read_csv(tmp_path / "a.csv")
    assert list(saved["forecast"]) == pytest.approx(given["sweep"]["forecast"])
    assert "2020-01 & hiv & $" in run_command(*command, "--latex").out
