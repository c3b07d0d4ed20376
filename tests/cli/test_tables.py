"""Tables as CSV, as JSON and on a terminal."""

from pathlib import Path

import pytest
from commandline import run_command

import compartmentc as cc

UNDEFINED = "time 0 to 1\ncompartment A, B\nA -> B : A\noutput share = A/B\noutput odds = 1/B"


def test_csv_has_every_digit():
    rows = run_command("simulate", "sir").rows()
    assert [float(row["I"]) for row in rows] == cc.load("sir").simulate()["I"].tolist()


def test_a_file_gets_csv_or_tsv_even_from_a_terminal():
    for name, text in {
        "a.csv": "t,S,I,R\n0,10000,1,0\n",
        "a.tsv": "t\tS\tI\tR\n0\t10000\t1\t0\n",
    }.items():
        assert run_command("simulate", "sir", "--times", 0, "-o", name, terminal=True).out == ""
        assert Path(name).read_text() == text


def test_undefined_values_are_shown_as_such(save):
    command = ("simulate", save(UNDEFINED), "--times", 0)
    assert run_command(*command).out.splitlines()[1] == "0,0,0,NaN,Inf"
    assert run_command(*command, "--json").json()["share"] == [None]
    assert "undefined" in run_command(*command, terminal=True).out


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-A1", "@SUM(A1)"])
def test_text_never_becomes_a_formula(save, text):
    table = save(f"name,{text}\n{text},-3\nplain,4", "a.csv")
    assert run_command("data", table).rows()[0] == {"name": f"'{text}", f"'{text}": "-3"}


def test_text_is_neither_markup_nor_a_terminal_command(save):
    model = save('index a = red, "/b"\ncompartment I[a]\nI[a] -> : I[a]')
    shown = run_command("simulate", model, "--times", 0, terminal=True).out
    assert shown.split()[:3] == ["t", "I[red]", "I[/b]"]

    shown = run_command("data", save("name,n\n:smile:\x9b2J,1\nb,2", "a.csv"), terminal=True).out
    assert ":smile:" in shown
    assert "\x9b" not in shown


def test_a_wide_table_is_wrapped_with_nothing_lost():
    lines = run_command("simulate", "seir_age", "--times", 90, terminal=True).out.splitlines()
    assert max(map(len, lines)) <= 100
    headers = [line.split() for line in lines if line.split()[:1] == ["t"]]
    numbers = [line.split() for line in lines if line.split()[:1] == ["90"]]
    assert len(headers) > 1
    shown = dict(zip(sum(headers, []), map(float, sum(numbers, [])), strict=True))
    (row,) = run_command("simulate", "seir_age", "--times", 90).rows()
    assert shown == pytest.approx({name: float(cell) for name, cell in row.items()}, rel=1e-5)


def test_a_long_table_shows_its_ends_and_says_so():
    result = run_command("simulate", "sir", "--until", 5000, terminal=True)
    firsts = [line.split()[0] for line in result.out.splitlines()[2:]]
    assert (firsts[0], firsts[20], firsts[-1]) == ("0", "...", "5000")
    assert "5001 rows" in result.err
