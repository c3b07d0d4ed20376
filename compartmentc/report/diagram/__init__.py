"""Flow diagrams: a chart of boxes and arrows, placed by Graphviz and written in several formats."""

from compartmentc.report.diagram.building import chart_of
from compartmentc.report.diagram.chart import Chart
from compartmentc.report.diagram.formats import rendered

__all__ = ["Chart", "chart_of", "rendered"]
