"""Errors and warnings: a stable code, the place, and what to do. `codes/` explains each code."""

from compartmentc.diagnostics.messages import (
    CompartmentcError,
    ComputationError,
    Diagnostic,
    InputError,
    Place,
    fail,
    in_brief,
    refuse,
)
from compartmentc.diagnostics.wording import listing, suggest

__all__ = [
    "CompartmentcError",
    "ComputationError",
    "Diagnostic",
    "InputError",
    "Place",
    "fail",
    "in_brief",
    "listing",
    "refuse",
    "suggest",
]
