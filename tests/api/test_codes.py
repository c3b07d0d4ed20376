"""Every code that can be shown is explained once, and nothing else is."""

import re
from collections import Counter
from pathlib import Path

import pytest

import compartmentc as cc
from compartmentc.diagnostics.explanations import explanations

ROOT = Path(__file__).parents[2]


def codes_in(pattern, files):
    return [code for file in files for code in re.findall(pattern, file.read_text("utf-8"))]


RAISED = set(codes_in(r'"([EWN]\d{3})"', (ROOT / "compartmentc").rglob("*.py")))


def test_every_code_in_the_source_is_explained():
    assert sorted(RAISED - set(explanations())) == []


def test_every_explained_code_is_in_the_source():
    assert sorted(set(explanations()) - RAISED) == []


def test_no_code_has_two_entries():
    pages = (ROOT / "compartmentc" / "diagnostics" / "codes").glob("*.md")
    counts = Counter(codes_in(r"(?m)^### ([EWN]\d{3})", pages))
    assert [code for code, count in counts.items() if count > 1] == []


def test_an_entry_is_a_title_and_its_own_text():
    assert all(len(text.splitlines()) > 1 for text in explanations().values())
    text = cc.explain(" e501 ")
    assert text.startswith("E501 ")
    assert "E502" not in text


def test_an_unknown_code_is_refused():
    with pytest.raises(cc.InputError, match="E506"):
        cc.explain("E999")
