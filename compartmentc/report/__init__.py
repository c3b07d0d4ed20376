"""The `report` command: a model and its results as a web page or a LaTeX supplement."""
