"""Derivation: the model as a program of indexed assignments, and its derivatives."""
