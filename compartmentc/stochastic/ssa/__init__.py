"""The stochastic simulation algorithms. Numba compiles this package once, for every model."""
