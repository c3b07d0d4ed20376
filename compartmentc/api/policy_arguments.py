"""Checks on the arguments of `compare` and `optimize`."""

from collections.abc import Iterator, Mapping
from typing import Any

from compartmentc.analysis.policy.options import Sweep
from compartmentc.analysis.policy.ranges import has_dates, sweep_values
from compartmentc.api.arguments import Names, name_list, wrong_type
from compartmentc.diagnostics import refuse
from compartmentc.engine.overrides import Slots


def cost_and_effect(cost: str | None, gained: str | None, averted: str | None) -> list[str]:
    """Both names, or none."""
    effects = _named(gained=gained, averted=averted)
    costs = _named(cost=cost)
    if len(effects) != len(costs):
        message = "cost-effectiveness takes a cost and one effect, which is gained or averted"
        hint = "Write --cost cost --averted infections, or --cost cost --gained life_years."
        raise refuse("E846", message, hint=hint)
    return costs + effects


def aim_of(minimize: str | None, maximize: str | None) -> str:
    aims = _named(minimize=minimize, maximize=maximize)
    if len(aims) != 1:
        hint = "Write --minimize NAME or --maximize NAME. Limit other measures with --budget."
        raise refuse("E857", "name one measure, to be minimised or maximised", hint=hint)
    return aims[0]


def sweep_of(slots: Slots, sweep: Mapping[str, Any] | None) -> Sweep | None:
    if sweep is None:
        return None
    entries = by_name("sweep", sweep, '{"M": [0, 50, 100]}')
    if len(entries) != 1:
        hint = "For a grid over several, pass its rows to measure(draws=...) in Python."
        raise refuse("E841", f"a sweep is over one parameter, not {len(entries)}", hint=hint)
    [(name, values)] = entries.items()
    values = list(values) if isinstance(values, Iterator) else values
    numbers = sweep_values(slots, name, values)
    return Sweep(name, slots.find(name).ravel(), numbers, has_dates(values))


def ranges_of(free: Names | Mapping[str, Any] | None) -> dict[str, Any]:
    if isinstance(free, Mapping):
        return by_name("free", free, '{"M": (0, 100)}')
    return dict.fromkeys(() if free is None else name_list("free", free))


def by_name(argument: str, value: Any, example: str) -> dict[str, Any]:
    if not isinstance(value, Mapping):
        raise wrong_type(argument, value, f"a dictionary such as {example}")
    name_list(argument, value)
    return dict(value)


def _named(**arguments: str | None) -> list[str]:
    for argument, value in arguments.items():
        if not isinstance(value, str | None):
            raise wrong_type(argument, value, "the name of a measure")
    return [value for value in arguments.values() if value is not None]
