"""What `takeoff` gives back."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.analysis.reproduction.assumptions import assumptions_of
from compartmentc.analysis.reproduction.branching import chance_of_any, survival_chances
from compartmentc.analysis.reproduction.cases import Case
from compartmentc.analysis.reproduction.cautions import independent_events, warnings_for
from compartmentc.analysis.reproduction.invasion import Invasion, invasion_of
from compartmentc.diagnostics import Diagnostic, InputError, in_brief, listing, only_warnings
from compartmentc.model.spec import Spec
from compartmentc.report.aligned import aligned, number_text
from compartmentc.report.notebook import ShownInFull
from compartmentc.report.sheet import Sheet
from compartmentc.standalone.disease_free import without_infection
from compartmentc.standalone.next_generation import NoReproductionNumber

if TYPE_CHECKING:
    import pandas

# The difference in probability from which it matters which population is meant.
_NOTICEABLE = 0.005


@dataclass(frozen=True, kw_only=True)
class Takeoff(ShownInFull):
    """The chance of a major outbreak in a large population, by a branching process.

    `probability` is for those infected at the start, in the disease-free state of R0. `at_start`
    is the same among the initial population as it stands, with its immune. Both are None unless a
    whole number of people start infected. `from_one` is for a single case in each infected state.
    """

    probability: float | None
    at_start: float | None
    from_one: dict[str, float]
    initial: dict[str, float]
    r0: float
    assumptions: list[str]
    notes: tuple[Diagnostic, ...] = ()

    @property
    def extinction(self) -> float | None:
        """The chance that the infection dies out early."""
        return None if self.probability is None else 1 - self.probability

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return only_warnings(self.notes)

    def summary(self, *, warnings: bool = True) -> str:
        lines = [f"R0 = {number_text(self.r0)}"]
        if self.probability is not None:
            first = listing(f"{name} = {number_text(x)}" for name, x in self.initial.items() if x)
            lines[:0] = [
                f"Probability of a major outbreak: {number_text(self.probability)}, from {first}",
                f"Probability of early extinction: {number_text(1 - self.probability)}",
            ]
        table = aligned(takeoff_sheet(self), is_whole=False)
        text = "\n".join([*lines, "", table, "", *self.assumptions])
        return "\n\n".join([text, *map(str, self.warnings if warnings else ())])

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON."""
        names = ("probability", "extinction", "at_start", "from_one", "initial", "r0")
        found = {name: getattr(self, name) for name in (*names, "assumptions")}
        return found | {"warnings": in_brief(self.warnings)}

    def to_frame(self) -> "pandas.DataFrame":
        return takeoff_sheet(self).to_frame()

    def __str__(self) -> str:
        return self.summary()


def takeoff_sheet(result: Takeoff) -> Sheet:
    numbers = (np.array(list(each.values())) for each in (result.initial, result.from_one))
    return Sheet(["state", "initial", "from_one"], [list(result.from_one), *numbers], digits=7)


def takeoff_of(spec: Spec, given: np.ndarray) -> Takeoff:
    invasion = invasion_of(spec, given)
    structure, case = invasion.structure, invasion.case
    infected = structure.transmission.infected

    def chances_in(case: Case) -> np.ndarray:
        return survival_chances(structure, case.point, case.disease_free.state)

    invasion.require("the chance of a major outbreak", chances_in)
    chances, first = chances_in(case), case.initial[infected]
    notes = [*warnings_for(structure, case), *filter(None, [independent_events(structure)])]
    probability = at_start = None
    if lack := _lack_of_cases(invasion):
        hint = f"Give the first cases, as in --set {spec.state_names[infected[0]]}=1."
        notes.append(Diagnostic("N671", f"{lack}, so each chance is from one case", hint=hint))
    else:
        probability = float(chance_of_any(chances, np.rint(first)))
        at_start = _at_start(invasion)
        if at_start is not None and abs(at_start - probability) > _NOTICEABLE:
            notes.append(_starts_elsewhere(at_start))

    names = [spec.state_names[each] for each in infected]
    is_known = invasion.agree(lambda each: each.disease_free.state)
    return Takeoff(
        probability=probability,
        at_start=at_start,
        from_one=dict(zip(names, chances.tolist(), strict=True)),
        initial=dict(zip(names, first.tolist(), strict=True)),
        r0=case.value,
        assumptions=[
            "The population is so large that early cases use up no susceptibles.",
            *assumptions_of(structure, case, is_known, has_value=True),
        ],
        notes=tuple(notes),
    )


def _lack_of_cases(invasion: Invasion) -> str:
    infected = invasion.structure.transmission.infected
    first = invasion.case.initial[infected]
    if not invasion.agree(lambda case: case.initial[infected]):
        return "the number infected at the start has no value"
    if (parts := infected[abs(first - np.rint(first)) > 1e-9 * first]).size:
        return f"{invasion.evaluator.spec.state_names[parts[0]]} does not start at a whole number"
    return "" if first.any() else "no one is infected at the start"


def _at_start(invasion: Invasion) -> float | None:
    """With only the infected put back among the susceptible, and the immune left immune."""
    structure, case = invasion.structure, invasion.case
    if case.has_stand_ins or not invasion.agree(lambda each: each.initial):
        return None
    whole = structure.transmission
    is_infected = np.isin(whole.emptied, whole.infected)
    cured = replace(whole, emptied=whole.emptied[is_infected], homes=whole.homes[is_infected])
    try:
        chances = survival_chances(structure, case.point, without_infection(cured, case.initial))
    except (NoReproductionNumber, InputError):
        return None
    return float(chance_of_any(chances, np.rint(case.initial[whole.infected])))


def _starts_elsewhere(at_start: float) -> Diagnostic:
    message = (
        "the run does not start at the disease-free state: among the initial population, "
        f"the probability of a major outbreak is {number_text(at_start)}"
    )
    return Diagnostic("W673", message, hint="That is the one to compare with stochastic runs.")
