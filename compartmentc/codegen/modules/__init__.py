"""Python modules for a model that need only NumPy and SciPy, written to be read."""

from typing import TYPE_CHECKING

from compartmentc.model.spec import Spec

if TYPE_CHECKING:
    from compartmentc.standalone.next_generation import Transmission

__all__ = ["generate_modules"]


def generate_modules(spec: Spec, r0: "Transmission | None" = None) -> dict[str, str]:
    """The text of each file by its name. Without `observe` lines there is no fitting module.

    `r0` is what R0 rests on. Without it the solver module has no function r0.
    """
    from compartmentc.codegen.modules.fitting import fitting_module
    from compartmentc.codegen.modules.identifiers import module_stem
    from compartmentc.codegen.modules.solving import solver_module

    stem = module_stem(spec.name)
    modules = {f"{stem}_solver.py": solver_module(spec, r0)}
    if spec.observations:
        modules[f"{stem}_fit.py"] = fitting_module(spec)
    return modules
