"""Stochastic simulation: Gillespie's direct method, and tau-leaping for large populations."""
