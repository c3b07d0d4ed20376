"""The parameter values at which R0 or a measure reaches a target.

search.py runs the stages: problem.py (the function and the ranges), roots.py (bracketing and
Brent's method), closed_form.py (the symbolic solution) and result.py.
"""
