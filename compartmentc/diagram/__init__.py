"""Flow diagrams: a chart of boxes and arrows, placed by Graphviz and written in several formats."""
