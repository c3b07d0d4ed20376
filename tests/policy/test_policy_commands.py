"""measure, compare and optimize on the command line, and their pictures."""

import math
import shlex

import matplotlib
import pytest
from commandline import run_command

import compartmentc as cc

matplotlib.use("agg")

MODEL = """
time 0 to 10
index g = a, b
compartment A[g]
A[g] -> : k*A[g]
param k = 0.1 in 0 to 1, price = 50
init A[g] = 50
measure each[g] = final(A[g])
measure left = sum(each)
measure cost = price*k
measure loss = left + cost
measure odd = log(k - 0.1)
scenario fast: k = 0.2
scenario waste: price = 500
"""


@pytest.fixture
def run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "m.cm").write_text(MODEL)

    def run_line(line, **options):
        command, *rest = shlex.split(line)
        return run_command(command, "m.cm", *rest, **options)

    return run_line


def test_measure(run):
    found = run("measure --scenario fast --measures each[b],cost --json").json()
    assert found == pytest.approx({"each[b]": 50 * math.exp(-2), "cost": 10})


def test_compare_as_csv_json_and_text(run):
    line = "compare --cost cost --averted left"
    price = 5 / (100 / math.e - 100 / math.e**2)
    rows = run(line).rows()
    assert [row["status"] for row in rows] == ["efficient", "efficient", "dominated"]
    assert float(rows[1]["icer"]) == pytest.approx(price)
    icers = run(f"{line} --json").json()["icers"]
    assert icers == {"baseline": None, "fast": pytest.approx(price), "waste": None}
    assert "dominated by fast" in run(line, terminal=True).out


@pytest.mark.parametrize("budget", ["cost=5", "cost<=5"])
def test_optimize(run, budget):
    found = run(f"optimize --minimize loss --free k=0:0.5 --budget {budget} --json").json()
    assert found["params"] == pytest.approx({"k": 0.1})
    assert found["binding"] == ["cost"]


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "compare",
        "compare --sweep k=0:1:5",
        "compare --cost cost --averted left",
        "compare --cost cost --averted left --scenario fast --sweep price=1,2",
        "optimize --minimize loss --free k --free price=1:1000 --budget cost=0.1",
    ],
)
def test_pictures_are_written(run, tmp_path, line):
    result = run(f"{line} --plot p.png")
    assert result.status == 0 and "invalid value" not in result.err
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_the_frontier_is_drawn_through_the_efficient_options():
    axes = cc.parse(MODEL).compare(cost="cost", averted="left").plot()
    [frontier] = (line for line in axes.lines if line.get_marker() == "o")
    averted = 100 / math.e - 100 / math.e**2
    assert frontier.get_xydata().ravel() == pytest.approx([0, 0, averted, 5])
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("left averted", "extra cost")


@pytest.mark.parametrize(
    ("line", "code"),
    [
        ("compare --scenario fats", "E607"),
        ("compare --scenario fast --baseline fast", "E840"),
        ("compare --measures lfet", "E801"),
        ("compare --cost cost", "E846"),
        ("compare --cost cost --gained left --averted left", "E846"),
        ("compare --cost cost --averted each", "E804"),
        ("compare --sweep k=0:1:0.1", "E841"),
        ("compare --sweep k=0:1:999999999999", "E841"),
        ("compare --sweep k=0,1 --sweep price=1,2", "E841"),
        ("compare --sweep k=0:2", "E604"),
        ("compare --sweep k=2020-01-01", "E603"),
        ("compare --sweep kk=0,1", "E601"),
        ("optimize --free k", "E857"),
        ("optimize --minimize loss --maximize left --free k", "E857"),
        ("optimize --minimize loss", "E850"),
        ("optimize --minimize loss --free price", "E851"),
        ("optimize --minimize loss --free k=1:0", "E841"),
        ("optimize --minimize loss --free k --budget cost=nan", "E603"),
        ("optimize --minimize loss --free k --budget cost>=5", "E848"),
    ],
)
def test_wrong_input_is_refused(run, line, code):
    result = run(line)
    assert (result.status, result.out) == (2, "")
    assert f"error {code}" in result.err
