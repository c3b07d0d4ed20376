"""Draws of uncertain parameters, and which of them matter."""
