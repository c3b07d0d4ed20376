"""Numerical routines that need NumPy and SciPy alone.

The package calls them, and `generate` copies their source into the modules it writes.
"""
