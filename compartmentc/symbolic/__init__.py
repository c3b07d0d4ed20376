"""Lowering of a model to a program of indexed assignments, its derivatives, and closed forms."""
