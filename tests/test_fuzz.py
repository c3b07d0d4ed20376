"""Whatever a file holds, it is either understood or refused with a documented error."""

import builtins
import contextlib
import warnings
from zipfile import ZipFile

import openpyxl
import pytest
from fuzzing import GOOD, damaged_model, damaged_table, fuzzing, odd_model
from hypothesis import given, note
from hypothesis import strategies as st

import compartmentc as cc
from compartmentc import language
from compartmentc.diagnostics import CompartmentcError, InputError
from compartmentc.diagnostics.emit import CompartmentcWarning

RANDOMS = st.randoms(use_true_random=True)


@contextlib.contextmanager
def done_or_refused():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CompartmentcWarning)
        try:
            yield
        except CompartmentcError as error:
            assert str(error).startswith(f"error {error.code}")


@fuzzing(100)
@given(RANDOMS)
def test_odd_models(random):
    text = odd_model(random)
    note(text)
    with done_or_refused():
        model = cc.parse(text)
        assert model.latex()
        assert len(model.simulate().to_frame())


@pytest.mark.parametrize("line", ["S -> 1e-320 I : S", "S[a] -> I[a] : S[a] where 1/(a - 1) > 0"])
def test_what_fuzzing_has_found(line):
    assert cc.parse(f"index a = 1 to 2\n{line}").latex()


@fuzzing(60)
@given(RANDOMS)
def test_damaged_models(random):
    text = damaged_model(random)
    note(ascii(text))
    with done_or_refused():
        assert len(cc.parse(text, folder=GOOD).simulate(until=14).to_frame())


@fuzzing(60)
@given(RANDOMS)
def test_each_error_in_a_damaged_model_has_a_place(random):
    try:
        assert language.parse(damaged_model(random), folder=GOOD).states
    except InputError as error:
        assert error.diagnostics
        assert all(each.place for each in error.diagnostics)


@pytest.mark.slow
@fuzzing(100)
@given(st.text())
def test_any_text(text):
    with done_or_refused():
        assert cc.parse(f"S -> I : {text}").states


@pytest.mark.slow
@fuzzing(300)
@given(random=RANDOMS)
def test_damaged_tables(tmp_path, random):
    data = damaged_table(random)
    note(repr(data))
    (tmp_path / "a.csv").write_bytes(data)
    with done_or_refused():
        assert len(cc.read_data(tmp_path / "a.csv"))


def test_a_workbook_with_an_absurd_row_number(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["n"]), book.active.append([1])
    book.save(tmp_path / "a.xlsx")
    with ZipFile(tmp_path / "a.xlsx") as old, ZipFile(tmp_path / "b.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b'<row r="2"', b'<row r="1e18"'))
    with pytest.raises(InputError, match="1,048,576 rows"):
        cc.read_data(tmp_path / "b.xlsx")


@pytest.mark.parametrize(
    "line",
    [
        "-> S : tripwire()",
        '-> S : eval("tripwire()")',
        '-> S : __import__("builtins").tripwire()',
        'param k = 1 unit "tripwire()"',
        "param k = 1 unit tripwire()",
        "param k = 1 ~ tripwire(1)",
        'index a = "tripwire()", "{{ tripwire() }}"\ncompartment S, X[a]',
        "title \"{{ tripwire() }}'''; tripwire(); '''\\\"",
    ],
)
def test_a_model_never_runs_code(monkeypatch, tmp_path, line):
    calls = []
    monkeypatch.setattr(builtins, "tripwire", lambda *_: calls.append(line), raising=False)
    with done_or_refused():
        model = cc.parse(f"time 0 to 1\n-> S : 1\n{line}")
        model.latex(), model.simulate()
        for path in model.generate(tmp_path):
            if path.name.endswith("_solver.py"):
                exec(path.read_text("utf-8"), {"__name__": "builtins"})
    assert not calls
