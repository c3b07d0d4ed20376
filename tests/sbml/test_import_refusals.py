"""What `import` refuses, and what it keeps as text."""

import sys
from xml.sax.saxutils import escape

import pytest
from commandline import run_command
from sbml_documents import (
    document,
    event,
    function,
    mathml,
    parameter,
    reaction,
    rule,
    species,
    tag,
)

import compartmentc as cc

DECAY = species("A", 5), parameter("k", 1), reaction("r", "A ->", "k*A")
PLAIN = document(*DECAY)
PACKAGE = 'xmlns:p="http://www.sbml.org/sbml/level3/version1/comp/version1" p:required="true"'


def having(*parts):
    return document(*DECAY, *parts)


def with_rule(formula, *parts):
    return having(parameter("y"), rule("y", formula), *parts)


def doubling(body):
    chain = [function(f"f{n + 1}", f"lambda(x, f{n}(f{n}(x)))") for n in range(40)]
    return with_rule("f40(A)", function("f0", f"lambda(x, {body})"), *chain)


REFUSED = {
    "algebraic": (having(tag("algebraicRule", mathml("k - 2"))), "E573", "0 = k - 2"),
    "constraint": (having(tag("constraint", mathml("A > 0"), id="floor")), "E573", "'floor'"),
    "no law": (having(tag("reaction", id="q", reversible=False)), "E573", "'q' has no kinetic"),
    "fast": (
        PLAIN.replace("version2", "version1")
        .replace('version="2"', 'version="1"')
        .replace("reversible=", 'fast="true" reversible='),
        "E573",
        "'r' is fast",
    ),
    "package": (PLAIN.replace("<sbml ", f"<sbml {PACKAGE} "), "E573", "'comp'"),
    "level 1": (PLAIN.replace('level="3"', 'level="1"'), "E573", "Level 1"),
    "delay": (with_rule("delay(A, 1)"), "E574", "'y' uses delay"),
    "arcsec": (with_rule("arcsec(A)"), "E574", "'y' uses arcsec"),
    "state trigger": (having(event("e", "A < 1", A="5")), "E575", "'e' has a trigger"),
    "moving time": (having(event("e", "time >= A", A="5")), "E575", "'e' does not happen at"),
    "late": (having(event("e", "time > 1", tag("delay", mathml("1")), A="5")), "E575", "delay"),
    "spent": (having(event("e", "time >= k - 1", A="5")), "E575", "before the run"),
    "latch": (having(event("e", "time >= 1", k="A")), "E575", "'e' sets a parameter"),
    "doubled": (having(event("e", "time >= 1", k="2*k")), "E575", "'e' sets a parameter"),
    "old value": (having(event("e", "time >= 1", k="2", A="k")), "E575", "depends on 'k'"),
    "race": (
        having(event("a", "time >= 1", A="A + 1"), event("b", "time >= k", A="A + 2")),
        "E575",
        "'b', at the same time",
    ),
    "window": (having(event("e", "time >= 1 && A > 2", A="5")), "E575", "fixed time"),
    "clock read": (having(event("e", "time >= k", k="k + 1")), "E575", "read elsewhere"),
    "clock doubled": (having(event("e", "time >= k", k="2*k")), "E575", "moves its own time"),
    "comma": (with_rule("<cn>1,5</cn>"), "E572", "'1,5'"),
    "not whole": (with_rule('<cn type="integer">1.5</cn>'), "E572", "'1.5'"),
    "binary": (with_rule('<cn type="integer" base="2">101</cn>'), "E572", "base 10"),
    "undefined": (with_rule("nothing"), "E572", "'nothing'"),
    "recursive": (with_rule("f(1)", function("f", "lambda(x, f(x))")), "E572", "calls itself"),
    "twice": (having(parameter("A", 1)), "E572", "'A' has the id"),
    "two rules": (with_rule("1", rule("y", "2", "rate")), "E572", "another rule"),
    "rule and reaction": (having(rule("A", "1")), "E572", "'A', which has a rule"),
    "attribute": (PLAIN.replace(' boundaryCondition="false"', ""), "E572", "boundaryCondition"),
    "bad id": (having(parameter("a&#10;b", 1)), "E572", "id"),
    "circle": (with_rule("z", parameter("z"), rule("z", "y")), "E576", "valid model"),
    "cut short": (PLAIN[:-20], "E570", "well-formed"),
    "html": ("<html></html>", "E570", "<html>"),
    "doctype": (PLAIN.replace("<sbml", '<!DOCTYPE s [<!ENTITY a "b">]><sbml'), "E570", "DOCTYPE"),
    "entity": (document(*DECAY, name="&a;"), "E570", "entity"),
    "deep": (with_rule("<apply><abs/>" * 200 + "<pi/>" + "</apply>" * 200), "E571", "nesting"),
    "wide": (with_rule(f"<apply><plus/>{'<pi/>' * 10_001}</apply>"), "E571", "one formula"),
    "swelling": (doubling("x*x"), "E571", "written out"),
    "endless": (doubling("x + 1"), "E571", "written out"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_it_is_refused_by_name_and_nothing_is_written(case, tmp_path):
    text, code, words = REFUSED[case]
    (tmp_path / "in.xml").write_text(text, "utf-8")
    with pytest.raises(cc.InputError) as caught:
        cc.import_sbml(tmp_path / "in.xml", tmp_path / "out.cm")
    assert caught.value.code == code
    assert words in str(caught.value)
    assert not (tmp_path / "out.cm").exists()


def test_a_huge_file_is_refused(tmp_path):
    with (tmp_path / "in.xml").open("wb") as file:
        file.truncate(20_000_001)
    with pytest.raises(cc.InputError, match="E571.*20 MB"):
        cc.import_sbml(tmp_path / "in.xml")


def test_names_and_notes_stay_text(tmp_path):
    words = '<script>x</script> # "\nparam evil = 1\u2028param worse = 2 “\\input{a}” 5%'
    name = escape(words, {'"': "&quot;", "\n": "&#10;"})
    notes = f'<notes><p xmlns="http://www.w3.org/1999/xhtml">{escape(words)}</p></notes>'
    parts = species("B", 1, name=name), parameter("p", 1, name=name)
    (tmp_path / "in.xml").write_text(document(*DECAY, *parts, name=name, notes=notes), "utf-8")

    model = cc.import_sbml(tmp_path / "in.xml")
    assert (model.states, model.parameters) == (("A", "B"), ("k", "p"))
    assert model.title == " ".join(words.replace('"', "'").split())
    assert f"# {' '.join(words.split())}" in model.text.splitlines()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "iso-8859-1", "iso-8859-2"])
def test_other_encodings(encoding, tmp_path):
    title = "Řehoř" if encoding == "iso-8859-2" else "Épidémie à Genève"
    text = document(*DECAY, name=title).replace("UTF-8", encoding.removesuffix("-sig"))
    (tmp_path / "in.xml").write_text(text, encoding)
    assert cc.import_sbml(tmp_path / "in.xml").title == title


def test_the_command_prints_or_saves_and_spares_other_files(tmp_path):
    source, target = tmp_path / "in.xml", tmp_path / "out.cm"
    source.write_text(PLAIN)
    printed = run_command("import", source).out
    assert "r: A -> : k*A" in printed

    target.write_text("mine")
    assert "E501" in run_command("import", source, "-o", target).err
    assert target.read_text() == "mine"
    assert run_command("import", source, "-o", target, "--force").status == 0
    assert cc.load(target).text == printed


def test_a_missing_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(cc.InputError, match="sbml extra"):
        cc.import_sbml(tmp_path / "in.xml")
