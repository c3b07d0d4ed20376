"""A flowchart as DOT or Mermaid text, which other programs lay out."""

import html
import itertools
import re
from collections.abc import Callable, Iterator

from compartmentc.diagram.chart import NODE_STYLES, ChartNode, Flowchart, Span, Text, flat

_HEADING = """\
digraph {
  graph [fontname="Helvetica", labelloc=b]
  node [shape=box, style="rounded,filled", fontname="Helvetica", width=0.6, height=0.5]
  edge [fontname="Helvetica", arrowsize=0.8]"""

# In Mermaid, anything else might be read as Mermaid, Markdown, HTML or mathematics.
_UNSAFE = re.compile(r"[^A-Za-z0-9 ,/()\x80-\U0010ffff]")


def as_dot(chart: Flowchart) -> str:
    return dot_graph(chart, _dot_markup, caption=chart.title + chart.key)


def dot_graph(chart: Flowchart, markup: Callable[[Text], str], caption: Text = ()) -> str:
    """`markup` gives what stands between the angle brackets of a label."""
    lines = [_HEADING, *_dot_statements(chart, markup)]
    if caption:
        lines.append(f"label=<{markup(caption)}>")
    return "\n  ".join(lines) + "\n}\n"


def _dot_statements(chart: Flowchart, markup: Callable[[Text], str]) -> Iterator[str]:

    def label(text: Text) -> str:
        return f"label=<{markup(text)}>" if text else 'label=""'

    direction, node_gap, rank_gap = ("TB", 0.2, 0.1) if chart.rows else ("LR", 0.3, 0.3)
    yield f"rankdir={direction}; nodesep={node_gap}; ranksep={rank_gap}"
    for node in chart.nodes:
        yield f"{node.name} [{label(node.text)}, {_node_style(node)}]"
    for rank in chart.rows or _open_arrow_ranks(chart):
        yield f"{{rank=same; {'; '.join(rank)}}}"
    row_of = {name: number for number, row in enumerate(chart.rows) for name in row}
    for number, arrow in enumerate(chart.arrows):
        attributes = [f"id=a{number}", f'color="{arrow.colour}"']
        attributes += ["arrowhead=empty"] * arrow.is_open + ["style=dashed"] * arrow.is_transfer
        attributes += [label(arrow.text)] * bool(arrow.text)
        ends = [arrow.source, arrow.target]
        if not arrow.is_open:
            # Graphviz keeps the heavier arrows straight, and sets each tail above its head.
            descent = row_of.get(arrow.target, 0) - row_of.get(arrow.source, 0)
            attributes.append(f"weight={8 if abs(descent) < 2 else 1}")
            if descent < 0:
                ends.reverse()
                attributes.append("dir=back")
        yield f"{' -> '.join(ends)} [{', '.join(attributes)}]"
    for above, below in itertools.pairwise(chart.rows):
        # These order the rows, and leave a rank between them for the ends of the open arrows.
        yield f"{above[0]} -> {below[0]} [style=invis, minlen=2, weight=0]"


def _open_arrow_ranks(chart: Flowchart) -> Iterator[tuple[str, str]]:
    """A box's first way in comes from above, and its first way out leads down."""
    outside = {node.name for node in chart.nodes if node.kind == "outside"}
    taken = {(x.source, True) for x in chart.arrows if x.source == x.target}
    for arrow in chart.arrows:
        is_birth = arrow.source in outside
        side = (arrow.target if is_birth else arrow.source, is_birth)
        if arrow.is_open and side not in taken:
            taken.add(side)
            yield arrow.source, arrow.target


def _node_style(node: ChartNode) -> str:
    if node.kind == "outside":
        return 'shape=plaintext, style="", margin=0, width=0.05, height=0.05'
    style = NODE_STYLES[node.kind]
    size = ", width=0.2, height=0.2" if node.kind == "event" else ""
    return f'fillcolor="{style.fill}", color="{style.edge}", penwidth={style.thickness}{size}'


def _dot_markup(text: Text) -> str:
    return "<br/>".join(
        f'<font point-size="{block.size:g}">{"".join(map(_dot_span, line))}</font>'
        for block in text
        for line in block.lines
    )


def _dot_span(span: Span) -> str:
    # Graphviz reads \N and its like even here, and its parser refuses a bare ].
    text = html.escape(span.text).replace("\\", "\\\\").replace("]", "&#93;")
    return f"<sub>{text}</sub>" if span.is_subscript else text


def as_mermaid(chart: Flowchart) -> str:
    lines = []
    for node in chart.nodes:
        lines.append(f'{node.name}("{_mermaid_markup(node.text) or " "}"):::{node.kind}')
    for arrow in chart.arrows:
        label = f'|"{_mermaid_markup(arrow.text)}"|' if arrow.text else ""
        shaft = "-.->" if arrow.is_transfer else "-->"
        lines.append(f"{arrow.source} {shaft}{label} {arrow.target}")
    if chart.key:
        lines.append(f'key["{_mermaid_markup(chart.key)}"]:::outside')
    lines += [
        f"classDef {kind} fill:{x.fill},stroke:{x.edge},stroke-width:{x.thickness}px,color:#000"
        for kind, x in NODE_STYLES.items()
    ]
    lines.append("classDef outside fill:none,stroke:none")

    # A word joiner keeps Mermaid from reading \n and &amp; in the title.
    title = re.sub(r"(?<=[\\&])", "\N{WORD JOINER}", flat(chart.title))
    title = _UNSAFE.sub(lambda match: f"\\x{ord(match[0]):02x}", title)
    heading = f'---\ntitle: "{title}"\n---\n' if title else ""
    return heading + "\n  ".join(["flowchart LR", *lines]) + "\n"


def _mermaid_markup(text: Text) -> str:
    return "<br>".join("".join(map(_mermaid_span, line)) for block in text for line in block.lines)


def _mermaid_span(span: Span) -> str:
    text = _UNSAFE.sub(lambda match: f"#{ord(match[0])};", span.text)
    return f"<sub>{text}</sub>" if span.is_subscript else text
