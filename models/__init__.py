"""Bundled models and their data."""
