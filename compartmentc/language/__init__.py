"""The model language: from the text of a `.cm` file to a checked `Spec`."""

from compartmentc.language import bundled
from compartmentc.language.driver import load, parse

__all__ = ["bundled", "load", "parse"]
