"""Machine code: made by LLVM and Numba, kept in the user's cache, loaded without either's help."""
