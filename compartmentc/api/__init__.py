"""The objects that users hold in Python."""
