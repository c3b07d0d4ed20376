"""Equilibria and their stability, thresholds, and the closed forms of SIR."""
