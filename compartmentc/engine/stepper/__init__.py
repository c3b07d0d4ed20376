"""The solver's loop, written once and run in two ways that give the same bits.

Numba compiles it with every per-run value as a vector of lanes (see native/numba_lanes.py). As it
stands, it is also plain NumPy for one run, which serves before it has been compiled and for the
implicit solver. So the code here keeps to the operations of `lanes.py`, branches only on whether
`some` lane needs something, and never changes a value in place.
"""
