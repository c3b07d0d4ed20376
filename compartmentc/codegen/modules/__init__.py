"""Python modules for a model that need only NumPy and SciPy, written to be read."""

from collections.abc import Sequence

from compartmentc.codegen.modules.assembly import fitting_module, solver_module
from compartmentc.codegen.modules.identifiers import module_stem
from compartmentc.diagnostics import Diagnostic
from compartmentc.model.spec import Spec
from compartmentc.standalone.next_generation import Transmission


def generate_modules(
    spec: Spec, r0: Transmission | None = None, r0_warnings: Sequence[Diagnostic] = ()
) -> dict[str, str]:
    """The text of each file by its name. Without `observe` lines there is no fitting module.

    `r0` is the structure of the next-generation matrix. With it the solver module has a function
    r0, which issues `r0_warnings`.
    """
    stem = module_stem(spec.name)
    modules = {f"{stem}_solver.py": solver_module(spec, r0, r0_warnings)}
    if spec.observations:
        modules[f"{stem}_fit.py"] = fitting_module(spec)
    return modules


def omissions(spec: Spec, r0: Transmission | None) -> list[Diagnostic]:
    """Notes on what `generate_modules` leaves out for this model."""
    notes = []
    if not spec.observations:
        hint = "Add a line such as 'observe cases ~ poisson(I)' to get one."
        message = "there is no fitting module, as the model observes nothing"
        notes.append(Diagnostic("N760", message, hint=hint))
    if r0 is None:
        message = "the solver module has no function r0, as R0 could not be worked out"
        notes.append(Diagnostic("N761", message, hint="The command 'r0' says why."))
    return notes
