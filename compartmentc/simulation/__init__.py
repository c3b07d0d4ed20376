"""Runs and ensembles, deterministic and stochastic."""
