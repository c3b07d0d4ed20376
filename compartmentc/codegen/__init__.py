"""Targets: LaTeX, plain text, Python modules and machine-code kernels."""
