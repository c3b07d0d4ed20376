"""A report: one list of sections, laid out as a web page or as a LaTeX supplement."""
