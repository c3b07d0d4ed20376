"""The probability of a major outbreak, from a multitype branching process.

While the infected are few, each acts independently, with one type for each infected state. An event
of a flow that one of them drives replaces that one by itself plus the flow's stoichiometry. The
extinction probabilities are the least fixed point of the offspring generating function, and are
found by Newton's method. With one type and R0 > 1, it is 1/R0 (Whittle, 1955). Allen and Lahodny
(2012), J Biol Dyn 6(2), review the case of several types.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from compartmentc.diagnostics import Diagnostic, InputError, fail, listing, only_warnings, refuse
from compartmentc.diagnostics.emit import announce
from compartmentc.model.spec import Spec
from compartmentc.r0.assumptions import assumptions_of
from compartmentc.r0.linearisation import Linearisation, linearise
from compartmentc.r0.network import flow_listing, reachable, state_listing
from compartmentc.r0.numeric import NgmAtParameters
from compartmentc.r0.structure import clearing_only
from compartmentc.r0.warnings import independent_events_warning, warnings_for
from compartmentc.results.base import Block, Result
from compartmentc.results.table import Column, OutputTable, number_text
from compartmentc.standalone.disease_free import without_infection
from compartmentc.standalone.next_generation import EPSILON, NoReproductionNumber, perturb_infected

# An R0 that is 1 but for rounding gives no major outbreak.
_CRITICAL_R0 = 1 + 1e-12
_ALMOST_ONE = float(np.nextafter(1, 0))
_MAX_NEWTON_STEPS, _NEWTON_TOL = 200, 1e-13
# A larger difference between the DFE and the initial population is worth a warning.
_PROBABILITY_ATOL = 0.005


@dataclass(frozen=True, kw_only=True)
class Takeoff(Result):
    """The probability of a major outbreak in a large population, by a branching process.

    `probability` is for those infected at the start, in the disease-free state of R0. `at_start`
    is the same among the initial population as it stands, with its immune. Both are None unless a
    whole number of people start infected. `from_one` is for a single case in each infected state.
    """

    _notebook = "summary"
    _prints_summary = True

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
        """The warnings among `notes`."""
        return only_warnings(self.notes)

    def _blocks(self) -> list[Block]:
        lines = [f"R0 = {number_text(self.r0)}"]
        if self.probability is not None:
            first = listing(f"{name} = {number_text(x)}" for name, x in self.initial.items() if x)
            lines[:0] = [
                f"Probability of a major outbreak: {number_text(self.probability)}, from {first}",
                f"Probability of early extinction: {number_text(1 - self.probability)}",
            ]
        return ["\n".join(lines), self._table(), "\n".join(self.assumptions)]

    def _fields(self) -> dict[str, Any]:
        names = ("probability", "extinction", "at_start", "from_one", "initial", "r0")
        return {name: getattr(self, name) for name in (*names, "assumptions")}

    def _table(self) -> OutputTable:
        numbers = (np.array(list(x.values())) for x in (self.initial, self.from_one))
        columns: list[Column] = [list(self.from_one), *numbers]
        return OutputTable(["state", "initial", "from_one"], columns, digits=7)


def takeoff_of(spec: Spec, overrides: np.ndarray) -> Takeoff:
    linearisation = linearise(spec, overrides)
    ngm = linearisation.ngm
    infected = ngm.transmission.infected
    linearisation.require(
        "the chance of a major outbreak", lambda draw: _survival_probabilities(draw, draw.dfe.state)
    )
    survival, cases = _survival_probabilities(ngm, ngm.dfe.state), ngm.initial[infected]
    notes = [*warnings_for(ngm), *filter(None, [independent_events_warning(ngm.structure)])]
    probability = at_start = None
    if reason := _why_no_initial_cases(linearisation):
        hint = f"Give the first cases, as in --set {spec.state_names[infected[0]]}=1."
        notes.append(Diagnostic("N671", f"{reason}, so each chance is from one case", hint=hint))
    else:
        probability = float(_outbreak_probability(survival, np.rint(cases)))
        at_start = _probability_at_start(linearisation)
        if at_start is not None and abs(at_start - probability) > _PROBABILITY_ATOL:
            message = (
                "the run does not start at the disease-free state: among the initial population, "
                f"the probability of a major outbreak is {number_text(at_start)}"
            )
            hint = "That is the one to compare with stochastic runs."
            notes.append(Diagnostic("W673", message, hint=hint))

    names = [spec.state_names[i] for i in infected]
    is_known = linearisation.is_determined(lambda draw: draw.dfe.state)
    announce(notes)
    return Takeoff(
        probability=probability,
        at_start=at_start,
        from_one=dict(zip(names, survival.tolist(), strict=True)),
        initial=dict(zip(names, cases.tolist(), strict=True)),
        r0=ngm.value,
        assumptions=[
            "The population is so large that early cases use up no susceptibles.",
            *assumptions_of(ngm, is_known, has_value=True),
        ],
        notes=tuple(notes),
    )


def _why_no_initial_cases(linearisation: Linearisation) -> str:
    infected = linearisation.ngm.transmission.infected
    cases = linearisation.ngm.initial[infected]
    if not linearisation.is_determined(lambda ngm: ngm.initial[infected]):
        return "the number infected at the start has no value"
    if (fractional := infected[abs(cases - np.rint(cases)) > 1e-9 * cases]).size:
        name = linearisation.ngm.spec.state_names[fractional[0]]
        return f"{name} does not start at a whole number"
    return "" if cases.any() else "no one is infected at the start"


def _probability_at_start(linearisation: Linearisation) -> float | None:
    """With only the infected put back among the susceptible, and the immune left immune."""
    ngm, transmission = linearisation.ngm, linearisation.ngm.transmission
    if ngm.has_placeholders or not linearisation.is_determined(lambda draw: draw.initial):
        return None
    cured = clearing_only(transmission, np.isin(transmission.zero_at_dfe, transmission.infected))
    try:
        survival = _survival_probabilities(ngm, without_infection(cured, ngm.initial))
    except (NoReproductionNumber, InputError):
        return None
    return float(_outbreak_probability(survival, np.rint(ngm.initial[transmission.infected])))


def _outbreak_probability(survival: np.ndarray, counts: Any) -> Any:
    """1 - prod((1 - survival)^counts): the probability that some lineage survives."""
    return 0.0 - np.expm1(counts @ np.log1p(-np.minimum(survival, _ALMOST_ONE)))


def _survival_probabilities(ngm: NgmAtParameters, state: np.ndarray) -> np.ndarray:
    """For each infected state, the chance of a major outbreak from one case in it."""
    rates, offspring = _branching_events(ngm, state)
    matrices = ngm.matrices_with(ngm.transmission, state)
    is_supercritical = np.zeros(len(matrices.infected), dtype=bool)
    for component in matrices.components():
        is_supercritical[component] = matrices.component_radius(component) > _CRITICAL_R0

    # Newton's method converges slowly to the exact zeros, so those types are left out.
    can_survive = reachable(sparse.csr_array((rates @ offspring).T > 0), is_supercritical)
    survival = np.zeros(len(can_survive))
    if can_survive.any():
        survival[can_survive] = _solve_survival(rates[can_survive], offspring[:, can_survive])
    return survival


def _solve_survival(rates: Any, offspring: Any) -> np.ndarray:
    """Solve sum_k rates[i, k] (1 - prod_j (1 - p_j)^offspring[k, j] - p_i) = 0 for p.

    From p = 1, Newton's iterates decrease monotonically to the largest solution.
    """
    totals = rates.sum(axis=1)
    survival = np.full(len(totals), _ALMOST_ONE)
    for _ in range(_MAX_NEWTON_STEPS):
        logs = offspring @ np.log1p(-survival)
        residual = rates @ -np.expm1(logs) - totals * survival
        jacobian = rates @ sparse.diags_array(np.exp(logs)) @ offspring
        jacobian = jacobian @ sparse.diags_array(1 / (1 - survival)) - sparse.diags_array(totals)
        step = splu(sparse.csc_array(jacobian)).solve(residual)
        survival = np.clip(survival - step, 0, _ALMOST_ONE)
        # A step upwards is rounding.
        if step.max() < _NEWTON_TOL:
            return survival
    raise fail("E672", "the chance of a major outbreak did not converge")


def _branching_events(ngm: NgmAtParameters, state: np.ndarray) -> tuple[Any, Any]:
    """At the rate rates[i, k], the event k replaces one of type i by the row offspring[k]."""
    network, point, infected = ngm.structure.network, ngm.point, ngm.transmission.infected
    if (variables := infected[network.is_variable[infected]]).size:
        reason = f"{state_listing(network.spec, variables)} is a variable, not a count of people"
        hint = "Make it a compartment, with flows in and out."
        raise refuse("E670", f"there is no branching process: {reason}", hint=hint)

    stoichiometry = sparse.csr_array(network.stoichiometry.tocsr()[infected].T)
    perturbed = perturb_infected(ngm.transmission, state)
    jacobian = network.derivatives(point, point.start, perturbed, infected).tocoo()
    changes_infected = abs(stoichiometry).sum(axis=1) > 0
    used = (abs(jacobian.data) > EPSILON**0.5) & changes_infected[jacobian.row]
    flows, parents, rates = jacobian.row[used], jacobian.col[used], jacobian.data[used]

    events, shape = np.arange(len(flows)), (len(flows), len(infected))
    itself = sparse.csr_array((np.ones(len(flows)), (events, parents)), shape)
    offspring = sparse.csr_array(stoichiometry[flows] + itself)
    offspring.eliminate_zeros()

    entries = offspring.tocoo()
    for invalid, reason in (
        (np.flatnonzero(rates < 0), "slows down or runs backwards as the infected grow"),
        (entries.row[entries.data < 0], "lets one case remove another"),
        (entries.row[entries.data % 1 != 0], "moves part of a person"),
    ):
        if invalid.size:
            message = f"there is no branching process: {flow_listing(network, flows[invalid])}"
            place = network.place_of_flow(flows[invalid].min())
            hint = "Each case has to act alone, by events of whole people."
            raise refuse("E670", f"{message} {reason}", place, hint)
    return sparse.csr_array((rates, (parents, events)), shape[::-1]), offspring
