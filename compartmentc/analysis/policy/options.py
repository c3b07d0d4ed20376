"""What a comparison compares: scenarios, the values of a parameter, or scenarios at each value."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from compartmentc.analysis.policy.ranges import date_text
from compartmentc.diagnostics import refuse
from compartmentc.model.scenarios import find_scenario
from compartmentc.model.spec import Spec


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
