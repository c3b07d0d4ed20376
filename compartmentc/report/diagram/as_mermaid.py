"""A chart as a Mermaid flowchart, which places itself."""

import re

from compartmentc.report.diagram.chart import LOOKS, Chart, Span, Text, flat

# Anything else might be read as Mermaid, Markdown, HTML or mathematics.
_UNSAFE = re.compile(r"[^A-Za-z0-9 ,/()\x80-\U0010ffff]")


def as_mermaid(chart: Chart) -> str:
    lines = []
    for node in chart.nodes:
        lines.append(f'{node.name}("{_markup(node.text) or " "}"):::{node.kind}')
    for arrow in chart.arrows:
        label = f'|"{_markup(arrow.text)}"|' if arrow.text else ""
        lines.append(
            f"{arrow.source} {'-.->' if arrow.is_transfer else '-->'}{label} {arrow.target}"
        )
    if chart.key:
        lines.append(f'key["{_markup(chart.key)}"]:::outside')
    lines += [
        f"classDef {kind} fill:{x.fill},stroke:{x.edge},stroke-width:{x.thickness}px,color:#000"
        for kind, x in LOOKS.items()
    ]
    lines.append("classDef outside fill:none,stroke:none")

    # An unseen joiner keeps Mermaid from reading \n and &amp; in the title.
    title = re.sub(r"(?<=[\\&])", "\N{WORD JOINER}", flat(chart.title))
    title = _UNSAFE.sub(lambda found: f"\\x{ord(found[0]):02x}", title)
    heading = f'---\ntitle: "{title}"\n---\n' if title else ""
    return heading + "\n  ".join(["flowchart LR", *lines]) + "\n"


def _markup(text: Text) -> str:
    return "<br>".join("".join(map(_span, line)) for passage in text for line in passage.lines)


def _span(span: Span) -> str:
    text = _UNSAFE.sub(lambda found: f"#{ord(found[0])};", span.text)
    return f"<sub>{text}</sub>" if span.is_subscript else text
