"""Equilibria, their stability, and the closed forms of SIR."""
