"""Infections worked back from the cases that they later became."""
