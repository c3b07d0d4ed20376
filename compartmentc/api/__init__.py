"""`Model`, the entry point of the Python interface."""
