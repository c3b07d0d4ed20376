"""Jinja2 templates. They only lay out text."""
