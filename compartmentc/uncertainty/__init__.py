"""Uncertainty propagation and global sensitivity analysis."""
