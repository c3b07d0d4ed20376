"""Runs ruled by chance: Gillespie's exact method, and leaps for large populations."""
