"""Errors and warnings: a stable code, the place, and what to do. `codes/` explains each code."""

from compartmentc.diagnostics.messages import (
    CompartmentcError,
    ComputationError,
    Diagnostic,
    InputError,
    Place,
    fail,
    found_in,
    in_brief,
    listing,
    one_of_each,
    only_warnings,
    refuse,
    suggest,
)

__all__ = [
    "CompartmentcError",
    "ComputationError",
    "Diagnostic",
    "InputError",
    "Place",
    "fail",
    "found_in",
    "in_brief",
    "listing",
    "one_of_each",
    "only_warnings",
    "refuse",
    "suggest",
]
