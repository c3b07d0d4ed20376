"""Measures: one number for each run."""
