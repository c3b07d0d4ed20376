"""Equilibria and their linear stability, and the closed forms of the SIR outbreak.

driver.py runs the stages: system.py (conserved quantities, eigenvalues), solve.py (multistart
Newton iteration), closed_form.py (symbolic elimination) and result.py. sir.py stands apart.
"""
