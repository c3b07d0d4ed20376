"""What a comparison compares: scenarios, the values of a parameter, or scenarios at each value."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any

import numpy as np

from compartmentc.arguments import Names, name_list, wrong_type
from compartmentc.diagnostics import Diagnostic, InputError, listing, refuse
from compartmentc.engine.overrides import Slots, number_of
from compartmentc.measures.evaluate import Measurer
from compartmentc.model.elements import positions
from compartmentc.model.spec import Clock, Spec, find_scenario

# MERGED
# The values of a sweep and the bounds of a search, given as numbers or as text.

MOST_VALUES = 10_000
_USUAL_COUNT = 21


def sweep_values(slots: Slots, name: str, given: Any) -> np.ndarray:
    """From a list, "A,B,C", "LOW:HIGH" or "LOW:HIGH:COUNT". Each comes once, in rising order."""
    slot = slots.find(name).flat[0]
    if isinstance(given, str) and ":" in given:
        values = _evenly_spaced(slots, name, given)
    else:
        cells = given.split(",") if isinstance(given, str) else given
        if not isinstance(cells, Iterable):
            raise _wrong_sweep(name, f"must be several values, not {given!r}")
        cells = list(cells)
        if not 1 <= len(cells) <= MOST_VALUES:
            raise _wrong_sweep(name, f"has {len(cells):,} values; it takes 1 to {MOST_VALUES:,}")
        values = np.array([number_of(slots.spec, cell, name) for cell in cells])
    slots.check(name, slot, values)
    return np.unique(values)


def bounds_of(slots: Slots, name: str, given: Any) -> tuple[float, float]:
    """From a pair, or from "LOW:HIGH"."""
    ends = given.split(":") if isinstance(given, str) else given
    ends = list(ends) if isinstance(ends, Iterable) else []
    hint = f"Give the low end and the high end, as in {name}=0:100, or (0, 100) in Python."
    if len(ends) != 2:
        raise refuse("E841", f"the range of {name} cannot be {given!r}", hint=hint)
    low, high = (number_of(slots.spec, end, name) for end in ends)
    slots.check(name, slots.find(name).flat[0], np.array([low, high]))
    if low >= high:
        raise refuse("E841", f"the range of {name} is empty: {low:g} to {high:g}", hint=hint)
    return low, high


def has_dates(given: Any) -> bool:
    """Whether a sweep or a range was given in dates, so that answers should be too."""
    if isinstance(given, str):
        return bool(re.search(r"\d{4}-\d\d-\d\d", given))
    if isinstance(given, Iterable):
        return any(map(has_dates, given))
    return isinstance(given, date | np.datetime64)


def date_text(clock: Clock, time: float) -> str:
    """The date of a t, with the time of day unless that is midnight."""
    try:
        return clock.moment_of(time).isoformat(timespec="minutes").removesuffix("T00:00")
    except OverflowError:
        return f"{time:g}"


def _evenly_spaced(slots: Slots, name: str, text: str) -> np.ndarray:
    parts = text.split(":")
    count = parts[2].strip() if len(parts) == 3 else str(_USUAL_COUNT)
    if len(parts) > 3 or not count.isdecimal():
        raise _wrong_sweep(name, f"cannot be '{text}'")
    if len(count) > 9 or not 2 <= int(count) <= MOST_VALUES:
        raise _wrong_sweep(name, f"has a count of {count}; it takes 2 to {MOST_VALUES:,}")
    low, high = bounds_of(slots, name, parts[:2])
    # Rounding makes the values what the user would have typed: 0.3, not 0.30000000000000004.
    tidy = [float(f"{value:.15g}") for value in np.linspace(low, high, int(count))]
    return np.clip(tidy, low, high)


def _wrong_sweep(name: str, fault: str) -> InputError:
    hint = f"List the values, as in {name}=0,50,100, or give LOW:HIGH:COUNT, as in {name}=0:100:11."
    return refuse("E841", f"the sweep of {name} {fault}", hint=hint)


# MERGED


@dataclass(frozen=True)
class Sweep:
    name: str
    slots: np.ndarray
    values: np.ndarray
    is_dated: bool


@dataclass(frozen=True)
class Option:
    """`value` is the swept parameter's, and `reference` the place of this option's baseline."""

    name: str
    scenario: str | None
    scenario_label: str
    value: float | None
    reference: int


def list_options(
    spec: Spec, scenarios: Sequence[str] | None, baseline: str | None, sweep: Sweep | None
) -> list[Option]:
    """Each baseline comes first, and then the options that are compared with it."""
    known = [scenario.name for scenario in spec.scenarios]
    named = (known if sweep is None else []) if scenarios is None else scenarios
    chosen = (scenario_named(spec, name) for name in named)
    others = [name and find_scenario(spec, name).name for name in chosen if name != baseline]
    if baseline is not None and scenarios is None and sweep is None:
        # The model as written is then one more option.
        everything = [baseline, None, *others]
    else:
        everything = [baseline, *others]
    plain = "baseline" if baseline is None and "baseline" not in known else "no scenario"
    labels = {scenario: scenario or plain for scenario in everything}

    if sweep is None:
        if len(labels) == 1:
            hint = "Add a line such as 'scenario strict: beta = 0.2', or sweep a parameter."
            raise refuse("E840", "there is nothing to compare with the baseline", hint=hint)
        return [Option(label, scenario, label, None, 0) for scenario, label in labels.items()]

    settings = dict(zip(_settings(spec, sweep), sweep.values.tolist(), strict=True))
    if not others:
        label = labels[baseline]
        levels = (Option(text, baseline, label, value, 0) for text, value in settings.items())
        return [Option(label, baseline, label, None, 0), *levels]
    return [
        Option(f"{label}, {text}", scenario, label, value, turn * len(labels))
        for turn, (text, value) in enumerate(settings.items())
        for scenario, label in labels.items()
    ]


def scenario_named(spec: Spec, name: str | None) -> str | None:
    """The model as written is listed as "baseline", so it may be asked for by that name."""
    is_own = any(scenario.name == name for scenario in spec.scenarios)
    return None if name == "baseline" and not is_own else name


def _settings(spec: Spec, sweep: Sweep) -> list[str]:
    """Texts such as M=50, with as many digits as tell them apart."""
    if sweep.is_dated:
        texts = [f"{sweep.name}={date_text(spec.clock, value)}" for value in sweep.values]
        if len(set(texts)) == len(texts):
            return texts
    for digits in (6, 12, 17):
        texts = [f"{sweep.name}={value:.{digits}g}" for value in sweep.values]
        if len(set(texts)) == len(texts):
            break
    return texts


# MERGED
# Warnings about values that do not reach where the user may think they do.


def overruled_scenarios(
    slots: Slots, scenarios: Iterable[str | None], is_set: np.ndarray
) -> list[Diagnostic]:
    """A value given for every option wipes out what a scenario says of it."""
    found = []
    for scenario in filter(None, dict.fromkeys(scenarios)):
        names = []
        for setting in find_scenario(slots.spec, scenario).settings:
            clause, dimensions = setting.clause, slots.quantities[setting.name].dimensions
            places = positions(slots.spec, dimensions, clause.subscripts, clause.loops)
            if is_set[slots.slices[setting.name]][places].any():
                names.append(setting.name)
        if names:
            message = f"the scenario {scenario} sets {listing(names)}, but the value given wins"
            hint = "Values that are set or swept apply to every option, over its scenario."
            found.append(Diagnostic("W842", message, hint=hint))
    return found


def unchanged_baseline(measurer: Measurer, names: Iterable[str]) -> list[Diagnostic]:
    """`names` are changed as a background to all options, which baseline() does not follow."""
    names = list(dict.fromkeys(names))
    if not (names and measurer.reads_the_baseline):
        return []
    message = f"baseline(...) in a measure is the model as written, without {listing(names)}"
    hint = "If the baseline should have this too, write it into the model."
    return [Diagnostic("W843", message, hint=hint)]


def unused_values(
    slots: Slots, params: Iterable[str] | None, varied: np.ndarray, role: str
) -> list[Diagnostic]:
    unused = [name for name in params or () if np.isin(slots.find(name), varied).all()]
    hint = "To hold one label and vary the rest, name each of the rest."
    return [
        Diagnostic("W847", f"the value given for {name} is not used, as it is {role}", hint=hint)
        for name in unused
    ]


def names_set(slots: Slots, is_set: np.ndarray) -> list[str]:
    return [f"the given {name}" for name, span in slots.slices.items() if is_set[span].any()]


# MERGED
# Checks on the arguments of `compare` and `optimize`.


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
