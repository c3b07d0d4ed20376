"""Errors and warnings: a stable code, the place, and what to do. `codes/` explains each code."""

from compartmentc.diagnostics.messages import (
    CompartmentcError,
    ComputationError,
    Diagnostic,
    InputError,
    Place,
    brief_lines,
    fail,
    listing,
    only_warnings,
    refuse,
    suggest,
    unique_by_code,
    with_context,
)

__all__ = [
    "CompartmentcError",
    "ComputationError",
    "Diagnostic",
    "InputError",
    "Place",
    "brief_lines",
    "fail",
    "listing",
    "only_warnings",
    "refuse",
    "suggest",
    "unique_by_code",
    "with_context",
]
