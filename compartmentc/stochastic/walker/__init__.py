"""The loop that takes runs from event to event. Numba compiles it once, for every model.

It is never run as Python: its arrays are bare addresses. A model arrives as kernels and tables.
"""
