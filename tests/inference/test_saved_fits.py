import json
import warnings

import numpy as np
import pandas as pd
import pytest
from commandline import run_command

import compartmentc as cc
from compartmentc.cli.app import app

MODEL = """
time 2024-01-01 to 2024-01-21 unit day
param gamma = 1 in 0 to 50 unit 1/week
param rho = 1
init I = 1000
I -> R : gamma*I
observe y ~ normal(rho*I, 1)
fit gamma
measure left = final(I)
measure gain = baseline(left) - left
scenario fast: gamma = 7
"""
DATA = pd.DataFrame({"t": [2, 5, 9], "y": 500 * np.exp(-0.2 * np.array([2, 5, 9]))})


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    (folder / "m.cm").write_text(MODEL)
    cc.parse(MODEL).fit(DATA, {"rho": 0.5}).save(folder / "fit.json")
    return folder / "fit.json"


def measures(saved, *more):
    result = run_command("measure", saved.with_name("m.cm"), "--params", saved, *more)
    assert "warning" not in result.err
    return {row["measure"]: float(row["value"]) for row in result.rows()}


def test_a_saved_fit_becomes_the_baseline_and_yields_to_scenarios_and_settings(saved):
    fitted = 1000 * np.exp(-4)
    assert measures(saved) == pytest.approx({"left": fitted, "gain": 0}, abs=1e-4)
    fast = measures(saved, "--scenario", "fast")
    assert fast["gain"] == pytest.approx(fitted - 1000 * np.exp(-20), rel=1e-5)
    assert measures(saved, "--set", "gamma=0")["left"] == 1000


def test_fixed_values_come_along_even_through_a_second_fit(saved):
    again = cc.parse(MODEL).with_params(saved).fit(DATA)
    assert again.estimates["gamma"] == pytest.approx(1.4)
    assert again.to_dict()["fixed"] == {"rho": 0.5}


def test_generated_modules_carry_every_digit(tmp_path):
    (solver, *_) = cc.load("sir").with_params({"beta": 0.123456789012345}).generate(tmp_path)
    assert "0.123456789012345" in solver.read_text()


def test_strata_are_replaced_whole_or_in_part():
    model = cc.load("seir_age").with_params({"pop": [10, 20, 30], "I[senior]": 4})
    direct = cc.load("seir_age").simulate({"pop": [10, 20, 30], "I[senior]": 4}, until=3)
    np.testing.assert_array_equal(model.simulate(until=3)["S"], direct["S"])
    assert "senior" in model.latex()


def test_every_command_that_runs_a_model_takes_params():
    for command in app.registered_commands:
        takes = command.callback.__annotations__
        assert ("params" in takes) == ("model" in takes and command.name != "check"), command.name


def test_only_a_change_that_could_matter_draws_a_warning(saved):
    harmless = "# Ours\n" + MODEL.replace(" : ", ":") + "measure most = peak(I)  # new\n"
    with warnings.catch_warnings(action="error"):
        cc.parse(harmless).with_params(saved)
    with pytest.warns(cc.CompartmentcWarning, match="W495"):
        cc.parse(MODEL.replace("1000", "900")).with_params(saved)


FILES = {
    "ages.csv": "age\nchild\nadult\n",
    "people.csv": "age,people,source\nchild,400,a\nadult,600,b\n",
    "care.csv": "t,share\n0,1\n19,0.5\n",
    "plan.csv": "age,people\nchild,1\nadult,2\n",
}
READS_FILES = """
time 0 to 10
index age = labels("ages.csv")
compartment I[age]
param gamma = 1, people[age] = table("people.csv", "people")
input care = series("care.csv", "share", linear)
init I[age] = people[age]
I[age] -> : gamma*care*I[age]
observe y ~ normal(sum(I), 1)
fit gamma
scenario few: people[age] = table("plan.csv")
"""


@pytest.mark.parametrize(
    ("file", "old", "new", "matters"),
    [
        ("people.csv", "400", "401", True),
        ("care.csv", "0.5", "0.6", True),
        ("care.csv", "19,", "18,", True),
        ("ages.csv", "child\nadult", "adult\nchild", True),
        ("people.csv", "child,400,a\nadult,600,b", "adult,600.0,c\r\nchild,4e2,d", False),
        ("plan.csv", "2", "3", False),
    ],
)
def test_an_edit_of_a_file_that_the_model_reads_draws_a_warning(tmp_path, file, old, new, matters):
    for name, text in {**FILES, "m.cm": READS_FILES}.items():
        (tmp_path / name).write_text(text)
    data = pd.DataFrame({"t": [1, 2], "y": [823, 685]})
    cc.load(tmp_path / "m.cm").fit(data).save(tmp_path / "fit.json")
    (tmp_path / file).write_text(FILES[file].replace(old, new), newline="")

    said = run_command("simulate", tmp_path / "m.cm", "--params", tmp_path / "fit.json").err
    assert ("W495" in said, f"'{file}'" in said) == (matters, matters)


@pytest.mark.parametrize("old, new", [("1/week", "1/day"), ("unit day", "unit week")])
def test_a_changed_unit_is_refused(saved, old, new):
    with pytest.raises(cc.InputError, match="E497.*unit"):
        cc.parse(MODEL.replace(old, new)).with_params(saved)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_that_an_editor_saved_again_reads_the_same(saved, tmp_path, encoding):
    (tmp_path / "f.json").write_text(saved.read_text(), encoding, newline="\r\n")
    assert cc.parse(MODEL).with_params(tmp_path / "f.json").measure()["left"] < 18.4


@pytest.mark.parametrize(
    "text, words",
    [
        ('{"gamma": 1,}', "E495.*not JSON"),
        ("[1]", "E495"),
        ("[" * 100_000, "E495"),
        ('{"gamma": 1, "gamma": 2}', "E495.*twice"),
        ('{"gama": 1}', "E601.*f.json.*gama"),
        ('{"gamma": null}', "E603"),
        ('{"gamma": 1e999}', "E603"),
        ('{"gamma": 1' + "0" * 400 + "}", "E603"),
        ('{"gamma": 99}', "E604"),
        ('{"format": "compartmentc-fit", "format_version": 1}', "E495"),
        (json.dumps({"format": "compartmentc-fit", "format_version": 2}), "E496"),
    ],
    ids=range(11),
)
def test_a_wrong_file_is_explained(tmp_path, text, words):
    (tmp_path / "f.json").write_text(text)
    with pytest.raises(cc.InputError, match=words):
        cc.parse(MODEL).with_params(tmp_path / "f.json")
