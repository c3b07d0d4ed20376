from math import pi

import numpy as np
import pytest
from commandline import run_command
from scipy import stats

import compartmentc as cc
from compartmentc.uncertainty.indices import prcc

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")

ISHIGAMI = "sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)"
# Its partial variances: a alone, b alone, and a with c.
A, B, AC = (1 + 0.1 * pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * pi**8 * 8 / 225
EXACT = {
    "first_order": np.array([A, B, 0]) / (A + B + AC),
    "total": np.array([A + AC, B, AC]) / (A + B + AC),
}


def function_of(prior, **measures):
    lines = ["time 0 to 1", "compartment X", "X -> : 0*X"]
    lines += [f"param {name} ~ {prior}" for name in "abc"]
    return cc.parse("\n".join(lines + [f"measure {k} = {v}" for k, v in measures.items()]))


@pytest.fixture(scope="module")
def ishigami():
    return function_of(f"uniform({-pi}, {pi})", y=ISHIGAMI, far=f"1e6 + {ISHIGAMI}")


def codes(result):
    return [each.code for each in result.warnings]


def test_sobol_indices_of_the_ishigami_function(ishigami):
    result = ishigami.sensitivity(samples=2**16, seed=1, method="sobol")
    assert result.runs == 5 * 2**16
    for measure in ("y", "far"):
        for name, exact in EXACT.items():
            assert result[measure][name].to_numpy() == pytest.approx(exact, abs=0.003)


@pytest.mark.slow
def test_the_intervals_cover_the_truth_as_often_as_they_say(ishigami):
    hits = []
    for seed in range(40):
        options = {"samples": 128, "seed": seed, "threads": 1}
        found = ishigami.sensitivity(measures="y", method="sobol", **options)["y"]
        for name, exact in EXACT.items():
            hits += list((found[f"{name}_low"] <= exact) & (exact <= found[f"{name}_high"]))
    assert 0.9 < np.mean(hits) < 0.99


def test_an_epidemic_measure_with_known_indices():
    """Person-days are I0*D, a product of two uniform factors."""
    model = cc.parse(
        "time 0 to inf\nparam D in 1 to 3\ninit I = 1\nI -> R : I/D\n"
        "measure days = final(cumulative(I))"
    )
    found = model.sensitivity(vary={"D": None, "I": (0, 6)}, samples=2048, seed=1)["days"]
    alone, both = np.array([9 / 3, 4 * 3]), 3 / 3
    assert list(found["first_order"]) == pytest.approx(alone / 16, abs=0.01)
    assert list(found["total"]) == pytest.approx((alone + both) / 16, abs=0.01)


@pytest.mark.slow
def test_rank_correlations_of_a_normal_sum_match_theory():
    model = function_of("normal(0, 1)", y="exp(2*a - b + 0*c)")
    found = model.sensitivity(method="prcc", samples=16_384, seed=1)["y"]
    spearman = 6 / pi * np.arcsin(np.array([2, -1, 0]) / np.sqrt(5) / 2)
    exact = spearman / np.sqrt(1 - (spearman**2).sum() + spearman**2)
    assert list(found["prcc"]) == pytest.approx(exact, abs=0.005)

    hits = []
    for seed in range(40):
        found = model.sensitivity(method="prcc", samples=256, design="lhs", seed=seed)["y"]
        hits += list((found["prcc_low"] < exact) & (exact < found["prcc_high"]))
    assert 0.9 < np.mean(hits) < 0.99


def test_rank_correlations_are_those_of_residuals():
    random = np.random.default_rng(1)
    points = random.normal(size=(320, 3)) + random.normal(size=(320, 1))
    measure = np.round(points @ [1, -0.5, 0] + random.normal(size=320))
    x, y = stats.rankdata(points, axis=0), stats.rankdata(measure)
    expected = []
    for column in range(3):
        others = np.column_stack([np.ones(320), np.delete(x, column, axis=1)])
        rests = (z - others @ np.linalg.lstsq(others, z)[0] for z in (x[:, column], y))
        expected.append(stats.pearsonr(*rests).statistic)
    assert prcc(points, measure[:, None])[0].value[0] == pytest.approx(expected)


def test_one_parameter_that_settles_all():
    found = function_of("uniform(0, 1)", y="-a^3").sensitivity(seed=1, samples=256)["y"]
    assert list(found["prcc"]) == pytest.approx([-1, 0, 0])
    assert list(found["total"])[1:] == [0, 0]


def test_what_ranks_miss_and_too_few_samples_are_told(ishigami):
    assert codes(ishigami.sensitivity(seed=1, samples=64)) == ["W697", "W698"]


def test_the_solvers_error_is_not_taken_for_an_effect():
    model = cc.parse(cc.load("sir").text + "measure everyone = final(N)")
    result = model.sensitivity(vary={"beta": (0.2, 0.6)}, measures="everyone", samples=64, seed=1)
    assert codes(result) == ["W696"]
    assert result["everyone"].isna().all(axis=None)


def test_a_partly_undefined_measure_has_no_sobol_indices():
    model = cc.parse(cc.load("sir").text + "measure alarm = first_time(I > 1000)")
    result = model.sensitivity(vary={"beta": (0.1, 0.6)}, samples=256, seed=1)
    assert "W689" in codes(result)
    assert result["alarm"]["total"].isna().all() and result["alarm"]["prcc"]["beta"] < -0.99
    assert result["peak_size"]["total"].notna().all()


def test_the_threads_and_the_method_change_no_number(ishigami):
    one, three = (ishigami.sensitivity(seed=2, samples=1000, threads=n) for n in (1, 3))
    assert one.to_dict() == three.to_dict()
    ranks = ishigami.sensitivity(seed=2, samples=1000, method="prcc")
    assert ranks.runs == 1024 and ranks["y"]["prcc"].equals(one["y"]["prcc"])


def test_the_command_ranks_the_parameters_of_r0(tmp_path):
    command = "sensitivity", "sir", "--vary", "beta=0.3:0.4,gamma=0.05:0.2", "--measures", "R0"
    command += "--samples", 64, "--seed", 1, "--threads", 1
    rows = run_command(*command, "--plot", tmp_path / "a.svg").rows()
    assert {row["parameter"]: float(row["prcc"]) > 0 for row in rows} == {"beta": 1, "gamma": 0}
    assert "<svg" in (tmp_path / "a.svg").read_text()
    table = run_command(*command, terminal=True).out.partition("rank correlation")[2]
    assert table.index("gamma") < table.index("beta")


@pytest.mark.parametrize(
    ("arguments", "code"),
    [({"samples": 10}, "E692"), ({"method": "fast"}, "E504"), ({"measures": []}, "E801")],
)
def test_wrong_arguments_are_refused(ishigami, arguments, code):
    with pytest.raises(cc.InputError, match=code):
        ishigami.sensitivity(seed=1, **arguments)
