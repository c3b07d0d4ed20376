"""A model's equations, for the terminal and for a paper."""

from compartmentc.codegen.equations.as_text import as_text
from compartmentc.codegen.equations.derivatives import jacobian_section
from compartmentc.codegen.equations.document import Section, display
from compartmentc.codegen.equations.sections import legend_sections, model_sections
from compartmentc.codegen.equations.sensitivities import sensitivity_sections
from compartmentc.codegen.equations.system import EquationSystem, with_integrals_as_states
from compartmentc.model.spec import Spec


def equations_text(spec: Spec, jacobian: bool = False, sensitivities: bool = False) -> str:
    return as_text(spec, _sections(spec, jacobian, sensitivities))


def equations_latex(
    spec: Spec, document: bool = False, jacobian: bool = False, sensitivities: bool = False
) -> str:
    """A fragment to paste into a paper, or with `document` a whole file for pdflatex."""
    # Plain text does without Jinja2.
    from compartmentc.codegen.equations.as_latex import as_latex

    return as_latex(spec, _sections(spec, jacobian, sensitivities), document)


def _sections(spec: Spec, jacobian: bool, sensitivities: bool) -> list[Section]:
    system = EquationSystem(spec)
    sections = model_sections(system) + legend_sections(spec)
    if jacobian or sensitivities:
        system, integrals = with_integrals_as_states(system)
        lead_in = "In the derivatives below, each of these is a further state, which starts at 0:"
        sections.append(Section("Running totals", display(integrals, lead_in)))
    if jacobian:
        sections.append(jacobian_section(system))
    if sensitivities:
        sections += sensitivity_sections(system)
    return [section for section in sections if section.blocks]
