"""Priors, and the distributions of observations."""

from typing import Any

from compartmentc.diagnostics import suggest
from compartmentc.language.context import Context
from compartmentc.language.resolver import constant, resolve
from compartmentc.language.source import Node
from compartmentc.language.subscripts import Scope, read_fors
from compartmentc.model.statements import Observation, Prior

# An argument in square brackets may be left out.
_PRIORS = {
    "uniform": ("lo", "hi"),
    "normal": ("mean", "sd"),
    "lognormal": ("median", "sdlog"),
    "gamma": ("shape", "rate"),
    "beta": ("a", "b"),
    "exponential": ("rate",),
}
_OBSERVED = {
    "normal": ("mean", "[sd]"),
    "lognormal": ("median", "[sdlog]"),
    "poisson": ("mean",),
    "negbin": ("mean", "size"),
    "binomial": ("n", "p"),
}
_ANY_SIGN = ("lo", "hi", "mean")


def read_prior(context: Context, node: Node) -> Prior:
    call = node[0]
    _check_call(context, call, _PRIORS)
    numbers = tuple(constant(context, argument) for argument in call.rest)
    for name, number, argument in zip(_PRIORS[call.name], numbers, call.rest, strict=True):
        if number <= 0 and name not in _ANY_SIGN:
            raise context.error("E227", f"{name} has to be positive in {call.name}", argument)
    if call.name == "uniform" and numbers[0] >= numbers[1]:
        raise context.error("E227", "lo has to be below hi in uniform", call)
    return Prior(call.name, numbers)


def read_observations(context: Context) -> tuple[Observation, ...]:
    observations: dict[str, Observation] = {}
    for line in context.lines("observe"):
        with context.findings.attempt():
            name, call = line[0].name, line[1]
            if name in observations:
                hint = "Each column of data has one 'observe' line."
                raise context.error("E202", f"'{name}' is already observed", line[0], hint)
            _check_call(context, call, _OBSERVED)
            scope = _scope_of(context, line)
            family: Any = call.name
            observations[name] = Observation(
                name=name,
                loops=scope.loops,
                family=family,
                arguments=tuple(resolve(context, scope, argument) for argument in call.rest),
                place=context.place(line[0]),
            )
    return tuple(observations.values())


def _scope_of(context: Context, line: Node) -> Scope:
    bound = read_fors(context, line.all("loop"))
    scope = Scope("observation")
    for node in line[0].rest:
        dimension = bound.get(node.word, node.word)
        if dimension not in context.dimensions or node.word in scope.variables:
            message = "the subscripts of an observation are dimensions, each of them once"
            hint = suggest(node.word, set(context.dimensions) - {node.word}) or (
                "For one label, name its column: observe child_cases ~ poisson(I[child])"
            )
            raise context.error("E212", message, node, hint)
        scope = scope.with_loop(context, node.word, dimension, named=True)
    for loop in line.all("loop"):
        if loop.name not in scope.variables:
            message = f"'{loop.name}' is not a subscript of '{line[0].name}'"
            raise context.error("E215", message, loop[0], "Put it on the left.")
    context.check_size((loop.dimension for loop in scope.loops), line[0])
    return scope


def _check_call(context: Context, call: Node, families: dict[str, tuple[str, ...]]) -> None:
    forms = {family: f"{family}({', '.join(names)})" for family, names in families.items()}
    if call.name not in families:
        hint = suggest(call.name, families, f"Choose from {', '.join(forms.values())}.")
        raise context.error("E227", f"'{call.name}' is not a distribution here", call[0], hint)
    names = families[call.name]
    needed = sum(not name.startswith("[") for name in names)
    if not needed <= len(call.rest) <= len(names) or call.find("option"):
        message = f"the arguments do not fit {forms[call.name]}"
        raise context.error("E227", message, call, "Give them in this order, without names.")
