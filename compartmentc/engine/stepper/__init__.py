"""The ODE integration loop, written once and run in two ways that give the same bits.

Numba compiles it with every per-run value as a vector of SIMD lanes (native/numba_lanes.py). The
same source is plain NumPy for a single run, which serves until the loop has been compiled, and for
methods written in Python. So this package uses only arithmetic and the operations of lanes.py,
branches only on `any_lane(mask)`, and has no augmented assignment of lanes.
"""
