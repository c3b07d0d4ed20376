import pickle
import re

import numpy as np
import pytest
from commandline import run_command

import compartmentc as cc

METHODS = "gillespie", "tau"
each_method = pytest.mark.parametrize("method", METHODS)

GROUPS = """
time 2020-03-01 to 2020-04-10
index group = a, b
compartment S[group], I[group], R[group]
init S[group] = 40
init I[a] = 3
infection: S[group] -> I[group] : 0.01*S[group]*sum(I)
I[group] -> R[group] : 0.3*I[group]
output cases = incidence(sum(infection))
output cost = I[a]*exp(-0.01*t)
measure top[group] = peak(I[group])
measure when[group] = peak_time(I[group])
"""


@each_method
def test_a_run_depends_on_the_seed_and_its_number_alone(method):
    model = cc.parse(GROUPS)
    many = model.simulate(method=method, runs=70, seed=3, threads=3)
    few = model.simulate(method=method, runs=20, seed=3, threads=1, columns="I")
    one = model.simulate(method=method, seed=3)
    assert isinstance(one, cc.Run) and isinstance(many, cc.Ensemble)
    assert many["I"].shape == (70, 41, 2) and not many.failed.any()
    assert np.array_equal(many["I"][:20], few["I"]) and np.array_equal(many["I"][0], one["I"])
    assert not np.array_equal(one["I"], model.simulate(method=method, seed=4)["I"])


def test_an_unseeded_run_tells_the_seed_that_repeats_it():
    command = "simulate", "sis", "--scenario", "small", "--method", "gillespie", "--runs", 5
    first = run_command(*command)
    (seed,) = re.findall(r"the seed is (\d+)", first.err)
    again = run_command(*command, "--seed", seed)
    assert (again.out, again.err) == (first.out, "")


def test_run_is_the_first_column_only_if_there_are_several():
    command = "simulate", "sis", "--method", "tau", "--dt", 0.5, "--seed", 1, "--times", "0,1"
    assert list(run_command(*command).rows()[0]) == ["t", "S", "I"]
    rows = run_command(*command, "--runs", 2).rows()
    assert list(rows[0]) == ["run", "t", "S", "I"]
    assert [row["run"] + row["t"] for row in rows] == ["00", "01", "10", "11"]


@each_method
def test_an_endless_time_line_is_shown_until_every_run_is_over(method):
    runs = cc.load("hospital_outbreak").simulate(
        method=method, runs=200, seed=1, measures="duration"
    )
    durations = runs.measures()["duration"].to_numpy()
    assert np.array_equal(runs.t, np.arange(len(runs.t)))
    assert np.array_equal(runs["I"] == 0, runs.t >= durations[:, None])
    assert not runs["I"][:, -1].any()


@each_method
def test_the_measures_are_those_of_the_same_runs(method, tmp_path):
    runs = cc.parse(GROUPS).simulate(method=method, runs=30, seed=1, measures=["size", "top[b]"])
    table = runs.measures()
    assert list(table) == ["run", "size", "top[b]"]
    assert np.array_equal(table["size"], 80 - runs["S"][:, -1].sum(axis=1))
    assert np.array_equal(table["size"], np.nansum(runs["cases"], axis=1))

    (tmp_path / "groups.cm").write_text(GROUPS)
    options = "--method", method, "--runs", 30, "--seed", 1, "--measures", "size,top[b]"
    rows = run_command("simulate", tmp_path / "groups.cm", *options).rows()
    assert [float(row["size"]) for row in rows] == table["size"].tolist()


@each_method
def test_peaks_are_found_between_the_reporting_times(method):
    model = cc.parse(GROUPS)
    runs = pickle.loads(pickle.dumps(model.simulate(method=method, runs=30, seed=1)))
    table = model.simulate(method=method, runs=30, seed=1, measures="when,top").measures()
    peak, reported = runs.peak("I"), runs["I"].max(axis=1)
    assert np.array_equal(np.hstack(peak), table.to_numpy()[:, 1:])
    assert (peak.height >= reported).all() and (peak.height > reported).any()
    assert np.array_equal(runs.peak("cases").height, np.nanmax(runs["cases"], axis=1))
    assert model.simulate(method=method, seed=1).peak("I[b]").height == peak.height[0, 1]


def test_the_peak_of_other_runs_is_never_passed_off_as_theirs():
    # The cost changes between events. Watching it changes leaps, but not exact runs.
    exact, leaps = (cc.parse(GROUPS).simulate(method=x, runs=30, seed=1) for x in METHODS)
    assert (exact.peak("cost").height >= exact["cost"].max(axis=1) - 1e-9).all()
    with pytest.raises(cc.ComputationError, match="E679"):
        leaps.peak("cost")


def test_the_picture_has_a_line_for_each_run():
    import matplotlib.pyplot as plt

    runs = cc.parse(GROUPS).simulate(method="gillespie", runs=5, seed=1)
    axes = runs.plot("I[a]")
    assert np.array_equal([line.get_ydata() for line in axes.lines], runs["I[a]"])
    plt.close(axes.figure)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        ("--runs 5", "E675"),
        ("--seed 0", "E675"),
        ("--measures size", "E675"),
        ("--method gillespie --sensitivities beta", "E675"),
        ("--method tau --rtol 1e-3", "E675"),
        ("--method gilespie", "E504"),
        ("--method tau --dt 0", "E656"),
        ("--method tau --runs 0", "E692"),
        ("--method tau --seed -1", "E686"),
        ("--method tau --threads 0", "E614"),
        ("--method tau --measures sise", "E801"),
        ("--method tau --runs 1000000", "E613"),
    ],
)
def test_wrong_requests_are_refused(arguments, code):
    result = run_command("simulate", "sir", *arguments.split())
    assert (result.status, result.out) == (2, "")
    assert f"error {code}" in result.err


def test_a_run_that_fails_fails_them_all_and_writes_nothing(tmp_path):
    (tmp_path / "m.cm").write_text("time 0 to 2\ninit S = 5\nS -> V : 1")
    options = "--method", "gillespie", "--runs", 500, "--seed", 1, "-o", tmp_path / "out.csv"
    result = run_command("simulate", tmp_path / "m.cm", *options)
    assert result.status == 1 and "S -> V" in result.err
    assert not (tmp_path / "out.csv").exists()
