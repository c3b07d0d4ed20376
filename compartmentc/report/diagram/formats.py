"""The formats of a diagram. Each is loaded when asked for, since DOT and Mermaid need little."""

from compartmentc.report.diagram.chart import Chart

FORMATS = ("svg", "png", "pdf", "dot", "mermaid", "tikz")
BY_ENDING = {f".{name}": name for name in FORMATS} | {
    ".gv": "dot",
    ".mmd": "mermaid",
    ".tex": "tikz",
}


def rendered(chart: Chart, format: str) -> str:
    """In one of the formats that are text: svg, tikz, dot or mermaid."""
    if format == "svg":
        from compartmentc.report.diagram.as_svg import as_svg

        return as_svg(chart)
    from compartmentc.report.diagram.as_dot import as_dot
    from compartmentc.report.diagram.as_mermaid import as_mermaid
    from compartmentc.report.diagram.as_tikz import as_tikz

    return {"dot": as_dot, "mermaid": as_mermaid, "tikz": as_tikz}[format](chart)
