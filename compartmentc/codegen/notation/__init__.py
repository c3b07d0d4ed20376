"""Expressions as people read them: in the language's own syntax, and in LaTeX."""
