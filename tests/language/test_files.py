"""Files as people save them, and text that is not a model at all."""

import re
import subprocess
import sys

import pytest

from compartmentc.diagnostics import InputError
from compartmentc.language import limits, load, parse

CLEAN = """title "Грипп #1"
param b = 0.3 "it's b"
S -> I : b*S*I*(1 - b)  # ok
variable A
A' = -A
"""


def meaning(spec):
    return spec.title, spec.parameters, spec.flows, spec.variables


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("cp1251"),
        CLEAN.replace("\n", "\r\n").encode(),
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace(" ", "\t").encode(),
        CLEAN.replace(" ", "\u00a0").encode(),
        CLEAN.replace("S", "S\u200b").encode(),
        CLEAN.replace("->", "→").replace("-", "−").replace("*S", "×S").replace("*", "·").encode(),
        CLEAN.replace("-", "–").replace("A'", "A’").encode(),
        re.sub('"(.*)"', r"“\1”", CLEAN).encode(),
        re.sub('"(.*)"', r"«\1»", CLEAN).encode(),
    ],
)
def test_a_file_means_the_same_however_it_was_saved(tmp_path, data):
    (tmp_path / "flu.cm").write_bytes(data)
    spec = load(tmp_path / "flu.cm")
    assert spec.name == "flu"
    assert meaning(spec) == meaning(parse(CLEAN))


def test_tables_are_found_beside_the_model(tmp_path):
    (tmp_path / "мои data").mkdir()
    (tmp_path / "мои data" / "a.csv").write_text("k\n3\n")
    (tmp_path / "m.cm").write_text('param k = table("мои data\\a.csv")\n-> S : k', "utf-8")
    assert load(tmp_path / "m.cm").parameters[0].clauses[0].value.numbers == 3


@pytest.mark.parametrize(
    "text",
    [
        "#" * (limits.CHARACTERS + 1),
        "-> S : " + "-" * 5000 + "1",
        "-> S : " + "exp(" * 5000 + "1" + ")" * 5000,
        "index a = 1 to 60000\nindex b = 1 to 60000\n-> S : 1",
        "index a = 1 to 2000\ncompartment S[a, a]",
        "index a = 1 to 2000\n-> S : sum(1 for i in a for j in a for k in a)",
        "index a = 1 to 1\ncompartment S[" + "a, " * 70 + "a]",
    ],
    ids=["long", "signs", "calls", "labels", "states", "sum", "subscripts"],
)
def test_input_past_a_limit_is_refused(text):
    with pytest.raises(InputError) as caught:
        parse(text)
    assert caught.value.code == "E110"


def test_long_sums_and_long_chains_are_not_deep():
    lets = "\n".join(f"let a{n + 1} = a{n}" for n in range(1500))
    spec = parse(f"let a0 = {' + '.join(['S'] * 1500)}\n{lets}\nS -> : a1500")
    assert len(spec.lets) == 1501
    assert not spec.diagnostics


def test_a_flood_of_errors_is_cut_short():
    with pytest.raises(InputError) as caught:
        parse("what is this\n" * 1000)
    assert len(caught.value.diagnostics) == limits.ERRORS_SHOWN


def test_reading_a_model_loads_nothing_heavy():
    script = """
import sys
from compartmentc.language import load, parse
load("seir_age"), parse("time 0 to 9 unit day\\nparam w = 1 unit people/week\\n-> S : w")
print(*{"sympy", "scipy", "pandas", "pint", "numba"} & set(sys.modules))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == ""
