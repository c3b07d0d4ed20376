import pytest
from numpy.testing import assert_allclose

from compartmentc.diagnostics import InputError
from compartmentc.language import bundled, load

# The expected states come from separate integrations of the written-out equations.
ZBB_AT_20 = [
    9671.059,
    4653.610,
    979.1623,
    2375.073,
    1103.986,
    270.9408,
    957134.1,
    4551.951,
    1103.719,
]


@pytest.mark.parametrize(
    ("name", "time", "expected"),
    [
        ("sir", 50, [105.7602]),
        ("sir_births", 50, [0.7348564, 0.02023014, 0.2089135]),
        ("sir_isolation", 50, [0.8472481, 0.02087079, 0.005634356, 0.1262468]),
        ("sir_births_isolation", 50, [0.8602452, 0.01197238, 0.003150549, 0.08863191]),
        ("zbb", 20, ZBB_AT_20),
    ],
)
def test_trajectory(state_at, name, time, expected):
    assert_allclose(state_at(load(name), time)[: len(expected)], expected, rtol=1e-5)


@pytest.mark.parametrize("name", bundled.names())
def test_each_has_a_title_and_draws_no_remark(name):
    spec = load(name)
    assert (spec.name, spec.diagnostics) == (name, ())
    assert bundled.titles()[name] == spec.title != ""
    assert f"`{name}`" in (bundled.folder() / "README.md").read_text("utf-8")


def test_data_files():
    assert bundled.data_files("hiv_russia") == [bundled.data_file("russia_hiv_2008_2017.csv")]
    assert bundled.data_file("sir.cm") is None


def test_a_users_file_comes_first_but_not_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "sir").write_text("A -> : A")
    (tmp_path / "zbb").mkdir()
    assert load("sir").state_names == ["A"]
    assert len(load("zbb").state_names) == 9


@pytest.mark.parametrize(("name", "meant"), [("seir-age", "seir_age"), ("flu", "flu.cm")])
def test_an_unknown_name_gets_a_suggestion(tmp_path, monkeypatch, name, meant):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "flu.cm").touch()
    with pytest.raises(InputError, match=f"Did you mean '{meant}'"):
        load(name)
