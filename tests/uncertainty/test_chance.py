import math
import pickle
import tracemalloc

import numpy as np
import pytest
from commandline import run_command
from scipy import stats

import compartmentc as cc

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")

# No one is infected, so an outbreak lasts as long as its one case: an exponential time of mean 1.
LONE = """
time 0 to 2
param beta = 0
init S = 10
init I = 1
S -> I : beta*S*I/N
I -> R : I
"""
TWO_GROUPS = """
time 0 to inf
index group = a, b, c
compartment S[group], E[group], I[group], R[group]
init S[group] = 20
init I[a] = 2
S[group] -> E[group] : 0.05*S[group]*sum(I) where group != c
E[group] -> I[group] : E[group]
I[group] -> R[group] : I[group]
measure struck = 60 - final(sum(S))
measure recovered[group] = final(R[group])
"""


def assert_near(share, exact):
    assert abs(share.value - exact) < 4 * math.sqrt(exact * (1 - exact) / share.runs)


def codes(result):
    return [each.code for each in result.warnings]


def test_size_counts_the_new_infections_of_unnamed_stratified_flows():
    result = cc.parse(TWO_GROUPS).chance(runs=500, seed=1, probability="size == struck")
    assert result.probability("size==struck").value == 1
    assert result["size"].max > 20
    assert result["recovered"].mean.shape == (3,)
    assert len(result.t) <= 201 and result["extinct"].mean[-1] == 1


def test_an_unfinished_outbreak_counts_as_long_and_is_warned_of():
    conditions = ["duration > 1", "duration > 2", "duration <= 2", "duration > 3", "duration != 3"]
    with pytest.warns(cc.CompartmentcWarning, match="W676"):
        result = cc.parse(LONE).chance(runs=20_000, seed=1, probability=conditions)
    unfinished = result.runs - result["duration"].count
    assert_near(result.probability("duration > 1"), math.exp(-1))
    assert_near(result.probability("duration > 2"), math.exp(-2))
    assert result.probability("duration <= 2") == result.extinction
    assert [result.probability(x).undecided for x in conditions] == [0] * 3 + [unfinished] * 2
    assert result.probability("duration > 3").value == 0
    assert codes(result) == ["W676"] * 3


def test_until_inf_sees_every_outbreak_out():
    result = cc.parse(LONE).chance(runs=5000, seed=1, until="inf", probability="duration > 3")
    assert_near(result.probability("duration > 3"), math.exp(-3))
    assert (result.extinction.value, codes(result)) == (1, [])


def test_a_time_that_never_comes_meets_no_condition():
    model = cc.parse(LONE + "measure cured = first_time(R > 0)")
    share = model.chance(runs=20_000, seed=1, probability="cured < 1").probability("cured < 1")
    assert_near(share, 1 - math.exp(-1))
    assert share.undecided > 0


def test_the_interval_is_the_exact_binomial_one():
    result = cc.parse(LONE).chance(runs=200, seed=1, probability=["duration < 1", "size > 0"])
    for share in map(result.probability, ["duration < 1", "size > 0"]):
        exact = stats.binomtest(round(share.value * 200), 200).proportion_ci()
        assert (share.low, share.high) == pytest.approx(exact)


@pytest.mark.parametrize("line", ["time 5 to 60", "time 0 to 60 start 7", "time 0 to 60 start -3"])
@pytest.mark.parametrize("method", ["gillespie", "tau"])
def test_a_duration_counts_from_the_first_cases(line, method):
    model = cc.parse(LONE.replace("time 0 to 2", line))
    duration = model.chance(runs=2000, seed=1, method=method, columns=[])["duration"]
    assert abs(duration.mean - 1) < 4 * duration.mean_error
    assert duration.min > 0


def test_the_users_names_come_first():
    model = cc.parse(LONE + "param duration = 3\nparam extinct = 1\nmeasure size = 7")
    result = model.chance(runs=10, seed=1)
    assert (result.measures, result.columns[-1]) == (["size", "duration_"], "extinct_")
    assert result["size"].mean == 7


def test_a_model_with_no_infection_has_its_own_measures_alone(caplog):
    model = cc.parse("time 0 to 1\ninit A = 50\nA -> B : A\nmeasure left = final(A)")
    result = model.chance(runs=2000, seed=1)
    assert (result.measures, result.extinction) == (["left"], None)
    assert abs(result["left"].mean - 50 / math.e) < 4 * result["left"].mean_error
    assert "N677" in caplog.text


def test_cases_that_arrive_later_have_no_duration(caplog):
    result = cc.parse(LONE + "at 1: S -> I : 1").chance({"I": 0}, runs=4000, seed=1)
    assert result.measures == ["size"] and "N677" in caplog.text
    assert_near(result.extinction, 1 - math.exp(-1))


def test_a_reservoir_that_is_a_variable_has_no_extinction(caplog):
    text = "time 0 to 2\nvariable W\nW' = I - W\ninit S = 9\ninit I = 1\nS -> I : S*W/9\nI -> R : I"
    result = cc.parse(text).chance(runs=10, seed=1)
    assert (result.measures, result.extinction) == (["size"], None)
    assert "W is a variable" in caplog.text


@pytest.mark.parametrize("method", ["gillespie", "tau"])
def test_a_seed_fixes_the_summary_whatever_the_threads_and_columns(method):
    def summary(**options):
        model = cc.load("hospital_outbreak")
        return model.chance(runs=1500, method=method, probability="size > 3", **options).to_dict()

    first = summary(seed=5, threads=1)
    assert summary(seed=5, threads=3) == first
    for key in ("measures", "probabilities"):
        assert summary(seed=5, columns=[])[key] == first[key] != summary(seed=6, columns=[])[key]


@pytest.mark.slow
def test_a_cluster_gives_what_threads_give(tmp_path):
    pytest.importorskip("distributed")
    from clusters import LoopbackCluster

    model, cluster = cc.parse(TWO_GROUPS), LoopbackCluster(tmp_path)
    asked = {"runs": 100, "seed": 1, "method": "gillespie"}
    summary, runs = model.chance(**asked, probability="size > 9"), model.simulate(**asked)
    try:
        cluster.ensure_workers(1)
        far = model.chance(**asked, probability="size > 9", scheduler=cluster.client)
        assert far.to_dict() == summary.to_dict()
        assert np.array_equal(model.simulate(**asked, scheduler=cluster.address)["I"], runs["I"])
    finally:
        cluster.close()


@pytest.mark.slow
def test_memory_does_not_grow_with_the_runs():
    model, peaks = cc.load("hospital_outbreak"), []
    model.chance(runs=2, seed=1, columns=[])
    for runs in (270_000, 810_000):
        tracemalloc.start()
        model.chance(runs=runs, seed=1, columns=[], threads=1)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    # One number kept of each further run would be over 4 MB.
    assert peaks[1] < peaks[0] + 1e6


def test_the_picture_shows_extinction_as_a_probability():
    import matplotlib.pyplot as plt

    result = pickle.loads(pickle.dumps(cc.parse(LONE).chance(runs=500, seed=1)))
    axes = result.plot("extinct")
    assert np.array_equal(axes.lines[0].get_ydata(), result["extinct"].mean)
    plt.close(axes.figure)


def test_the_command_gives_the_table_that_is_asked_for():
    command = "chance", "hospital_outbreak", "--seed", 1, "--runs", 300
    asked = "--probability", "size > 2"
    whole = run_command(*command, *asked, "--json").json()
    size, _ = run_command(*command).rows()
    assert float(size["mean"]) == whole["measures"]["size"]["mean"]
    large, extinct = run_command(*command, *asked).rows()
    assert float(large["probability"]) == whole["probabilities"]["size > 2"]["value"]
    assert float(extinct["probability"]) == whole["extinction"]["value"] == 1
    (row,) = run_command(*command, "--columns", "I", "--times", "0").rows()
    assert (row["quantity"], row["mean"]) == ("I", "1")
    assert "95% interval" in run_command(*command, terminal=True).out


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        (["--probability", "sise > 10"], "E674"),
        (["--probability", "size"], "E674"),
        (["--probability", "size > 1", "--measures", "duration"], "E674"),
        (["--probability", "size > 1", "--bands"], "E675"),
        (["--times", "500"], "E611"),
        (["--method", "ode"], "E504"),
        (["--dt", "1"], "E656"),
        (["--runs", "1"], "E692"),
        (["--set", "I=0.5"], "E650"),
        (["--set", "I=-1"], "E606"),
        (["--columns", "J"], "E511"),
        (["--scenario", "none"], "E607"),
    ],
)
def test_wrong_requests_are_refused(arguments, code):
    result = run_command("chance", "sis", *arguments)
    assert (result.status, result.out) == (2, "")
    assert f"error {code}" in result.err
