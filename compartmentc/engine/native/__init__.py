"""Machine code: compiled by LLVM and Numba, kept in the user's cache, and loaded without Numba."""
