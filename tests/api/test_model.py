import pickle
import subprocess
import sys

import pytest

import compartmentc as cc


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(cc, name).__doc__ for name in cc.__all__)
    assert set(dir(cc)) == {*cc.__all__, "__version__"}
    assert not hasattr(cc, "simulate")


def test_importing_the_package_loads_no_numerical_library():
    code = "import sys, compartmentc; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_model_describes_itself(decay):
    assert (decay.name, decay.parameters) == ("decay", ("gamma", "size"))
    assert decay.states[:2] == ("I[child,north]", "I[child,south, east]")
    assert decay.scenarios == ("large",)


def test_a_model_cannot_be_changed(sir):
    with pytest.raises(AttributeError, match="params"):
        sir.beta = 1
    with pytest.raises(AttributeError):
        del sir.name


def test_no_call_leaves_a_trace_on_the_next(decay):
    changed = decay.simulate({"size": 7}, scenario="large")
    changed.t[:] = -1
    run = decay.simulate()
    run.t[:] = -1
    assert decay.simulate().t[-1] == 10
    assert (changed["ill"][0], run["ill"][0]) == (28, 400)
    assert decay.simulate(scenario="large")["ill"][0] == 4000


def test_models_and_results_can_be_sent_to_other_processes(sir):
    run, ensemble = sir.simulate(), sir.ensemble({"beta": [0.5, 0.3]})
    model, run, ensemble = pickle.loads(pickle.dumps((sir, run, ensemble)))
    assert (model.simulate()["I"] == run["I"]).all()
    assert ensemble.peak("I").height[0] == pytest.approx(run.peak("I").height)


def test_a_warning_points_at_the_callers_line():
    with pytest.warns(cc.CompartmentcWarning, match="spare") as caught:
        model = cc.parse("param k = 1\nparam spare = 2\nA -> B : k*A")
    assert caught[0].filename == __file__
    assert caught[0].message.diagnostic in model.diagnostics


@pytest.mark.filterwarnings("error")
def test_a_note_is_logged_and_is_no_warning(caplog):
    model = cc.parse("S -> I : beta*S*I/N\nI -> R : gamma*I")
    assert [note.code for note in model.diagnostics] == ["N301"]
    assert "N301" in caplog.text


@pytest.mark.parametrize(
    "call",
    [
        lambda model: cc.load(3),
        lambda model: cc.load(""),
        lambda model: cc.parse(b"S -> I : S"),
        lambda model: cc.Model("sir"),
        lambda model: model.simulate(scenario=["a"]),
        lambda model: model.simulate(sensitivities=True),
        lambda model: model.simulate(sensitivities=[1]),
        lambda model: model.simulate()[0],
        lambda model: model.generate(None),
        lambda model: model.fit("cases.csv", param={}),
    ],
)
def test_an_argument_of_the_wrong_kind_is_named(sir, call):
    with pytest.raises(cc.InputError, match="E504"):
        call(sir)


@pytest.mark.parametrize("name", cc.bundled_models())
def test_a_copy_of_a_bundled_model_runs_where_it_lands(name, tmp_path):
    path = cc.copy_bundled(name, tmp_path / "mine.cm")[0]
    assert cc.load(path).states == cc.load(name).states


def test_copying_keeps_an_edited_table_and_then_writes_nothing(tmp_path):
    _, table = cc.copy_bundled("seir_age", tmp_path)
    cc.copy_bundled("seir_age", tmp_path)
    table.write_text("mine")
    with pytest.raises(cc.InputError, match="E501"):
        cc.copy_bundled("seir_age", tmp_path / "other.cm")
    assert table.read_text() == "mine"
    assert not (tmp_path / "other.cm").exists()
