import io
import re
import subprocess
import sys
from xml.etree import ElementTree

import numpy as np
import pytest
from commandline import run_command
from matplotlib.image import imread

import compartmentc as cc
from compartmentc.diagram.chart import flat
from compartmentc.diagram.layout import lay_out, line_widths, sample_bezier

pygraphviz = pytest.importorskip("pygraphviz")
pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")

BUNDLED = list(cc.bundled_models())
SVG = "{http://www.w3.org/2000/svg}"
NASTY = r"=cmd <script>'x'</script> 5% \input{f} $a$ \N &amp; ] %%{init}%% `b` | Мир"
LABELS = ["<b>'5%'</b>", r"\input{f}", "=cmd $a$"]
HOSTILE = f"""
title "{NASTY}"
index kind = {", ".join(f'"{label}"' for label in LABELS)}
compartment S[kind], I[kind], R "<script>\\input 5%"
S[kind] -> I[kind] : beta[kind]*S[kind]*sum(I)
I[kind] -> R : I[kind]/7
param beta[kind] = 1
"""
MIXED = """
time 2020-03-01 to 2020-09-01 unit day
index age = child, adult, senior
compartment S[age], I[age], V, P
S[age] -> I[age] : beta*S[age]*sum(I)
S[age] -> S[age+1] : a*S[age]
I[age] -> : g*I[age] where age != child
2 V + P -> : k*V*P
at 2020-07-01: S[senior] -> V : 0.5*S[senior]
every 7 from 3: -> P : 10
"""


def arrows(model, **options):
    """As (from, to, label), with the outside world as an empty name."""
    chart = model.diagram(**options)._chart
    texts = {node.name: flat(node.text) for node in chart.nodes}
    outside = {node.name for node in chart.nodes if node.kind == "outside"}
    found = set()
    for arrow in chart.arrows:
        ends = arrow.source, arrow.target
        label = flat(arrow.text) + "".join(texts[end] for end in ends if end in outside)
        assert arrow.is_open == any(end in outside for end in ends)
        found.add((*("" if end in outside else texts[end] for end in ends), label))
    return found


def marked(model, kind="infected", **options):
    return {flat(x.text) for x in model.diagram(**options)._chart.nodes if x.kind == kind}


def svg_lines(svg):
    return ["".join(x.itertext()) for x in ElementTree.fromstring(svg).iter(f"{SVG}text")]


def test_arrows_carry_rates_and_flows_with_the_same_ends_add_up():
    model = cc.parse("-> S : b\nS -> I : beta*S*I/N\nI -> : mu*I\nI -> : alpha_1*I")
    assert arrows(model) == {("", "S", "b"), ("S", "I", "β·S·I/N"), ("I", "", "μ·I + α[1]·I")}


def test_a_rate_that_is_not_per_head_says_so():
    model = cc.parse("-> S : b\nS -> I : beta*S*I/N\nI -> S : I/D\nS -> : u\nS -> : mu*S")
    assert arrows(model, labels="per-head") == {
        ("", "S", "total b"),
        ("S", "I", "β·I/N"),
        ("I", "S", "1/D"),
        ("S", "", "total u + μ·S"),
    }


def test_arrows_can_carry_names_or_nothing():
    model = cc.parse("infection: S -> I : beta*S*I\nI -> R : gamma*I")
    assert arrows(model, labels="names") == {("S", "I", "infection"), ("I", "R", "")}
    assert arrows(model, labels="none") == {("S", "I", ""), ("I", "R", "")}


def test_names_that_look_alike_stay_apart():
    model = cc.parse("S -> I : beta*S*I\nI -> R : β*I")
    assert arrows(model) == {("S", "I", "beta·S·I"), ("I", "R", "β·I")}


def test_the_infected_are_found_from_flows_and_not_from_names():
    model = cc.parse("I -> S : b*I*E\nS -> E : s*S\nE -> R : g*E")
    assert marked(model) == {"S", "E"}
    assert marked(cc.load("zbb"), "partly", expand=False) == {"X[group,stage] people"}


def test_a_model_without_infection_is_drawn_with_a_note():
    chart = cc.parse("A -> B : k*A").diagram()._chart
    assert [note.code for note in chart.notes] == ["N555"]
    assert [node.kind for node in chart.nodes] == ["uninfected"] * 2


def test_a_collapsed_arrow_says_which_strata_it_joins():
    assert arrows(cc.parse(MIXED)) == {
        ("S[age]", "I[age]", "β·S[age]·sum(I)"),
        ("S[age]", "S[age]", "a·S[age] S[age] → S[age+1]"),
        ("I[age]", "", "g·I[age]  where age != child"),
        ("V", "k·V·P", "×2"),
        ("P", "k·V·P", ""),
        ("k·V·P", "", ""),
        ("S[age]", "V", "0.5·S[senior] at 2020-07-01 S[senior] → V"),
        ("", "P", "10 every 7 from 3"),
    }
    assert sum(x.is_transfer for x in cc.parse(MIXED).diagram()._chart.arrows) == 2


def test_expanding_keeps_to_filters_and_to_the_last_label():
    found = arrows(cc.parse(MIXED), expand="age")
    ageing = {(a, b) for a, b, label in found if label == "a"}
    assert ageing == {("S child", "S adult"), ("S adult", "S senior")}
    assert {a for a, _, label in found if label == "g"} == {"I adult", "I senior"}


def test_zbb_is_nine_boxes_with_every_flow():
    model = cc.load("zbb")
    groups, stages = ("untreated", "methadone", "non_idu"), ("uninfected", "hiv", "aids")
    moves = {"start": (2, 0), "quit": (0, 2), "in": (0, 1), "drop": (1, 0), "grad": (1, 2)}
    expected = {("", "X non_idu uninfected", "total ρ·sum(X)")}
    for stage in stages:
        for name, ends in moves.items():
            expected.add((*(f"X {groups[end]} {stage}" for end in ends), f"φ[{name}]"))
        for group in groups:
            expected.add((f"X {group} {stage}", "", f"μ + δ[{group}]" + " + α" * (stage == "aids")))
    for group in groups:
        expected.add((f"X {group} uninfected", f"X {group} hiv", f"λ[{group}]"))
        expected.add((f"X {group} hiv", f"X {group} aids", "θ"))
    assert arrows(model) == expected
    assert marked(model) == {f"X {group} {stage}" for group in groups for stage in stages[1:]}


@pytest.mark.parametrize("name", BUNDLED)
def test_no_text_is_crossed_and_each_head_is_at_its_target(name):
    chart = cc.load(name).diagram()._chart
    drawing = lay_out(chart, line_widths)
    curves = np.concatenate([sample_bezier(curve.points) for curve in drawing.curves])
    earlier = []
    for place, passage, number in drawing.lines:
        half = line_widths(passage)[number] / 2
        low, high = place - half, place + half + 0.75j * passage.size
        assert 0 < low.real < high.real < drawing.size.real
        assert not overlap(low, high, curves, curves).any(), passage.lines[number]
        assert not any(overlap(low, high, *other) for other in earlier), passage.lines[number]
        earlier.append((low, high))

    framed = (node.name for node in chart.nodes if node.kind != "outside")
    frames = dict(zip(framed, drawing.frames, strict=True))
    for arrow, curve in zip(chart.arrows, drawing.curves, strict=True):
        for end, point in ((arrow.source, curve.points[0]), (arrow.target, curve.head[0])):
            if frame := frames.get(end):
                assert overlap(
                    frame.corner - 4 - 4j, frame.corner + frame.size + 4 + 4j, point, point
                )


def overlap(low, high, other_low, other_high):
    across = (low.real < other_high.real) & (other_low.real < high.real)
    return across & (low.imag < other_high.imag) & (other_low.imag < high.imag)


def test_text_stays_text_in_svg():
    svg = cc.parse(HOSTILE).diagram(expand=True).svg()
    tags = {element.tag.removeprefix(SVG) for element in ElementTree.fromstring(svg).iter()}
    assert tags == {"svg", "title", "rect", "path", "polygon", "text", "tspan"}
    assert NASTY in " ".join(svg_lines(svg))
    assert {*LABELS, r"<script>\input 5%"} <= set(svg_lines(svg))


def test_text_stays_text_when_graphviz_reads_the_dot():
    dot = cc.parse(HOSTILE).diagram(expand=True).dot()
    lines = svg_lines(pygraphviz.AGraph(string=dot).draw(format="svg", prog="dot"))
    assert NASTY in " ".join(lines)
    assert {*LABELS, r"<script>\input 5%"} <= set(lines)


def test_text_stays_text_in_mermaid():
    _, title, body = cc.parse(HOSTILE).diagram(expand=True).mermaid().split("---\n")
    title = title.replace("\N{WORD JOINER}", "")
    assert re.fullmatch(r'title: "(\\x\w\w|[\w ,/()])*"\n', title)
    assert NASTY in re.sub(r"\\x(..)", lambda code: chr(int(code[1], 16)), title)
    quoted = " ".join(re.findall(r'"(.*?)"', body))
    assert re.fullmatch(r"(#\d+;|</?sub>|<br>|[\w ,/()·])*", quoted)
    decoded = re.sub(r"#(\d+);", lambda code: chr(int(code[1])), quoted)
    assert all(label in decoded for label in LABELS)


@pytest.mark.external("pdflatex")
def test_tikz_compiles_and_obeys_no_text(tmp_path):
    diagrams = [cc.parse(HOSTILE).diagram(expand=x) for x in (True, False)]
    diagrams += [cc.parse(MIXED).diagram(), cc.load("zbb").diagram(), cc.load("tiesis").diagram()]
    pictures = [diagram.tikz() for diagram in diagrams]
    preamble = "\n".join(re.findall(r"(?m)^%   (.*)", pictures[0]))
    body = "\n".join(rf"\noindent\resizebox{{\linewidth}}{{!}}{{{x}}}\par" for x in pictures)
    document = rf"\documentclass{{article}}{preamble}\begin{{document}}{body}\end{{document}}"
    (tmp_path / "paper.tex").write_text(document, "utf-8")
    (tmp_path / "f.tex").write_text(r"\errmessage{a label was obeyed}")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "paper.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stdout[-2000:]
    assert r"5\% \textbackslash{}input\{f\} \$a\$" in pictures[0]


@pytest.mark.slow
def test_the_command_writes_each_format(tmp_path):
    model = tmp_path / "model.cm"
    model.write_text(HOSTILE.replace("$a$", r"$\nonsense{$"), "utf-8")
    starts = {"svg": b"<svg", "png": b"\x89PNG", "pdf": b"%PDF", "dot": b"digraph", "mmd": b"---"}
    for ending, start in (starts | {"tex": b"% In the preamble"}).items():
        file = tmp_path / f"flows.{ending}"
        assert run_command("diagram", model, "-o", file).status == 0
        assert file.read_bytes().startswith(start)
    pixels = np.round(255 * imread(io.BytesIO((tmp_path / "flows.png").read_bytes()))[..., :3])
    assert (pixels == [0xD5, 0x5E, 0x00]).all(axis=-1).any()

    again = run_command("diagram", "sir", "-o", tmp_path / "flows.svg")
    assert again.status == 2 and "E501" in again.err
    assert run_command("diagram", "sir", "-o", tmp_path / "flows.svg", "--force").status == 0


def test_without_the_extra_dot_and_mermaid_still_work(monkeypatch):
    monkeypatch.setitem(sys.modules, "pygraphviz", None)
    assert run_command("diagram", "sir").out.startswith("digraph")
    assert "flowchart LR" in run_command("diagram", "sir", "--format", "mermaid").out
    refused = run_command("diagram", "sir", "--format", "svg")
    assert refused.status == 2 and "pip install 'compartmentc[diagram]'" in refused.err


@pytest.mark.parametrize(
    ("arguments", "code"),
    [
        ("sir -o flows.jpg", "E551"),
        ("sir -o flows.png --format svg", "E551"),
        ("sir --format png", "E551"),
        ("sir --format gif", "E551"),
        ("sir --labels all", "E551"),
        ("zbb --expand risk", "E554"),
    ],
)
def test_bad_options_are_refused(arguments, code, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    result = run_command("diagram", *arguments.split())
    assert (result.status, code in result.err, list(tmp_path.iterdir())) == (2, True, [])


@pytest.mark.parametrize(
    ("size", "flow", "limit"),
    [
        (31, "S[r] -> I[r] : S[r]*I[r]", "60 boxes, not 62"),
        (16, "S[i] -> I[j] : S[i] for i in r for j in r", "240 flows, not 256"),
    ],
)
def test_only_what_is_written_out_counts_towards_the_limits(size, flow, limit):
    model = cc.parse(f"index r = 1 to {size}\ncompartment S[r], I[r]\n{flow}")
    assert len(arrows(model)) == 1
    with pytest.raises(cc.InputError, match=f"E552.*{limit}"):
        model.diagram(expand=True)


def test_a_model_without_flows_is_its_boxes():
    assert svg_lines(cc.parse("compartment A\ninit A = 1").diagram().svg()) == ["A"]


def test_variables_alone_are_refused():
    with pytest.raises(cc.InputError, match="E553"):
        cc.parse("variable A\nA' = -A").diagram()
