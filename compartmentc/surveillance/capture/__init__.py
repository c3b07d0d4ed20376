"""Capture-recapture: the size of a population from the overlaps between lists of its members."""
