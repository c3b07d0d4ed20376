"""Each model in good/ and bad/ has what `check` says of it beside it, in a .txt file."""

import re
from importlib import resources
from pathlib import Path

import pytest

from compartmentc.diagnostics import InputError
from compartmentc.language import parse

HERE = Path(__file__).parent


def said_of(diagnostics):
    return "".join(f"{diagnostic}\n" for diagnostic in diagnostics)


def check(path):
    return parse(path.read_text("utf-8"), folder=path.parent, file=path.name)


@pytest.mark.parametrize("path", sorted(HERE.glob("bad/*.cm")), ids=lambda path: path.stem)
def test_bad_model(path):
    with pytest.raises(InputError) as caught:
        check(path)
    assert said_of(caught.value.diagnostics) == path.with_suffix(".txt").read_text("utf-8")


@pytest.mark.parametrize("path", sorted(HERE.glob("good/*.cm")), ids=lambda path: path.stem)
def test_good_model(path):
    messages = path.with_suffix(".txt")
    expected = messages.read_text("utf-8") if messages.exists() else ""
    assert said_of(check(path).diagnostics) == expected


def test_every_code_is_explained_and_every_explanation_is_of_a_code():
    package = resources.files("compartmentc")
    sources = (path for path in (package / "language").iterdir() if path.name.endswith(".py"))
    used = {
        code for path in sources for code in re.findall(r'"([EWN]\d{3})"', path.read_text("utf-8"))
    }
    page = (package / "diagnostics" / "codes" / "language.md").read_text("utf-8")
    # The warnings about contact matrices and about dates are explained with R0 and with tables.
    assert used - {"W724", "W413"} == set(re.findall(r"^### (\w+)", page, re.MULTILINE))


def test_fitting_a_compartment_says_how_to_fit_its_initial_value():
    with pytest.raises(InputError) as refusal:
        parse("I -> R : gamma*I\nfit I")
    assert refusal.value.code == "E203"
    assert "init I = I0" in refusal.value.diagnostics[0].hint
