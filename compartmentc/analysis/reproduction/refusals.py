"""Say why the next-generation method does not apply, in the model's own names."""

from compartmentc.analysis.reproduction.naming import state_listing
from compartmentc.diagnostics import InputError, Place, refuse
from compartmentc.model.spec import Spec
from compartmentc.standalone import next_generation as method

_REFUSALS = {
    method.NOT_FINITE: (
        "E702",
        "R0 is undefined: the rates are not in proportion to {all} when there are few",
        "Look for a power other than 1, a division by the infected, or a fixed number removed.",
    ),
    method.NEGATIVE_INFECTIONS: (
        "E703",
        "R0 is undefined: {last} causes a negative number of new infections in {first}",
        "Check the signs of the rates, and which flows the 'infections' line lists.",
    ),
    method.NOT_TRANSITIONS: (
        "E704",
        "R0 is undefined: {last} removes people from {first}",
        "If that is contact tracing, make it a named flow of its own and list it beside the "
        "infections, as in 'infections infection, tracing'.",
    ),
    method.NEVER_ENDS: (
        "E705",
        "R0 is infinite: infection in {all} never dies away, even with no new infections",
        "Add the missing recovery or death. If a flow there makes new cases, list it in an "
        "'infections' line.",
    ),
    method.LEFT_OUT: (
        "E706",
        "{all} can lead to new infection, but is not among the infected",
        "List every infected compartment in a line such as 'infected E, I'.",
    ),
}


def refusal(spec: Spec, error: method.NoReproductionNumber) -> InputError:
    code, message, hint = _REFUSALS[error.reason]
    first, last = (spec.state_names[error.states[end]] for end in (0, -1))
    message = message.format(all=state_listing(spec, error.states), first=first, last=last)
    return refuse(code, message, place_of(spec, error.states[0]), hint)


def place_of(spec: Spec, state: int) -> Place | None:
    return next(each.place for each in spec.states if state < spec.state_slices[each.name].stop)
