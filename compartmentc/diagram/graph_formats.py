"""A flowchart as DOT or Mermaid text, which other programs lay out."""

import html
import itertools
import re
from collections.abc import Callable, Iterator

from compartmentc.diagram.chart import (
    EDGE_COLOUR,
    NODE_STYLES,
    OPEN_EDGE_COLOUR,
    Arrow,
    Flowchart,
    Node,
    Span,
    Text,
    flat,
)

_HEADING = """\
digraph {
  graph [fontname="Helvetica", labelloc=b]
  node [shape=box, style="rounded,filled", fontname="Helvetica", width=0.6, height=0.5]
  edge [fontname="Helvetica", arrowsize=0.8]"""

# In Mermaid, anything else might be read as Mermaid, Markdown, HTML or mathematics.
_UNSAFE = re.compile(r"[^A-Za-z0-9 ,/()\x80-\U0010ffff]")


def as_dot(chart: Flowchart) -> str:
    lines = list(dot_statements(chart, _dot_markup))
    if caption := chart.title + chart.key:
        lines.append(f"label=<{_dot_markup(caption)}>")
    return dot_graph(lines)


def dot_graph(lines: list[str]) -> str:
    return "\n  ".join([_HEADING, *lines]) + "\n}\n"


def dot_statements(chart: Flowchart, markup: Callable[[Text], str]) -> Iterator[str]:
    """`markup` gives what stands between the angle brackets of a label."""

    def label(text: Text) -> str:
        return f"label=<{markup(text)}>" if text else 'label=""'

    yield (
        "rankdir=TB; nodesep=0.2; ranksep=0.1"
        if chart.rows
        else "rankdir=LR; nodesep=0.3; ranksep=0.3"
    )
    for node in chart.nodes:
        yield f"{node.name} [{label(node.text)}, {_node_style(node)}]"
    for rank in chart.rows or _open_arrow_ranks(chart):
        yield f"{{rank=same; {'; '.join(rank)}}}"
    row_of = {name: number for number, row in enumerate(chart.rows) for name in row}
    for number, arrow in enumerate(chart.arrows):
        attributes = [f"id=a{number}", _arrow_style(arrow), *[label(arrow.text)] * bool(arrow.text)]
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


def _node_style(node: Node) -> str:
    if node.kind == "outside":
        return 'shape=plaintext, style="", margin=0, width=0.05, height=0.05'
    style = NODE_STYLES[node.kind]
    size = ", width=0.2, height=0.2" if node.kind == "event" else ""
    return f'fillcolor="{style.fill}", color="{style.edge}", penwidth={style.thickness}{size}'


def _arrow_style(arrow: Arrow) -> str:
    style = (
        f'color="{OPEN_EDGE_COLOUR}", arrowhead=empty'
        if arrow.is_open
        else f'color="{EDGE_COLOUR}"'
    )
    return style + ", style=dashed" * arrow.is_transfer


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
        lines.append(
            f"{arrow.source} {'-.->' if arrow.is_transfer else '-->'}{label} {arrow.target}"
        )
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
