"""Why a stochastic run cannot start, or cannot go on."""

import math

import numpy as np

from compartmentc.diagnostics import CompartmentcError, InputError, fail, refuse
from compartmentc.engine.machine import Machine
from compartmentc.engine.start_checks import first_wrong, start_problem
from compartmentc.model.spec import Spec
from compartmentc.stochastic.channels import Channels
from compartmentc.stochastic.walker import job as codes
from compartmentc.stochastic.walker.job import MOST_PEOPLE, Job

_ROUND_OFF = 1e-13


def check_start(spec: Spec, machine: Machine) -> None:
    if problem := start_problem(spec, machine):
        raise InputError(problem)
    people = [machine.initial[spec.state_slices[each.name]] for each in spec.compartments]
    slack = min(_ROUND_OFF * max((each.max() for each in people), default=0), 1e-3)
    for compartment, counts in zip(spec.compartments, people, strict=True):
        wrong = (np.abs(counts - np.rint(counts)) > slack) | (counts >= MOST_PEOPLE)
        if not wrong.any():
            continue
        name, place = first_wrong(spec, compartment, wrong)
        count = counts[wrong][0]
        if count >= MOST_PEOPLE:
            raise refuse("E650", f"{name} starts at {count:.3g}, too many to count exactly", place)
        message = f"a stochastic run counts whole people, but {name} starts at {count:.12g}"
        hint = (
            "Give a whole number, or round the formula with floor(... + 0.5). If the model is in "
            "shares, multiply its starting values by the population and divide contacts by N."
        )
        raise refuse("E650", message, place, hint)


def explain(job: Job, spec: Spec, flows: Channels, transfers: Channels) -> CompartmentcError:
    run = job.first_number + job.failed_run
    when = f"{spec.clock.describe(job.when)} of run {run}"
    if job.trouble in (codes.BAD_RATE, codes.EMPTY):
        return _in_a_flow(job, spec, flows, when)
    if job.trouble in (codes.BAD_AMOUNT, codes.OVERDRAWN):
        transfer, place = transfers.describe(job.culprit - len(flows))
        if job.trouble == codes.BAD_AMOUNT:
            return fail("E621", f"the amount of '{transfer}' is {job.found} at {when}", place)
        name = spec.state_names[int(job.found)]
        message = f"at {when}, '{transfer}' takes more from {name} than it holds"
        return fail("E622", message, place, f"Limit the amount, as in min(amount, {name}).")
    if job.trouble == codes.TOO_MANY:
        name = spec.state_names[int(job.found)]
        return fail("E655", f"by {when}, {name} has grown too large to count exactly")
    if job.trouble == codes.CHATTER:
        message = f"from {when}, a condition switches on and off without end"
        return fail("E624", message, hint="Make the switch gradual.")
    if job.trouble == codes.STALLED:
        hint = "A rate, slope or integrand that grows without bound, or is undefined, does this."
        return fail("E623", f"the run cannot get past {when}", hint=hint)
    return _too_long(job, when)


def _in_a_flow(job: Job, spec: Spec, flows: Channels, when: str) -> CompartmentcError:
    flow, place = flows.describe(job.culprit)
    if job.trouble == codes.EMPTY:
        name = spec.state_names[int(job.found)]
        hint = f"Make the rate vanish with {name}: multiply by it, or add 'if {name} > 0 else 0'."
        return fail("E620", f"{name} is driven below zero at {when} by '{flow}'", place, hint)
    message = f"the rate of '{flow}' is {job.found:.6g} at {when}"
    if job.found < 0:
        hint = "Events cannot run backwards. Write the way back as a flow of its own."
        return fail("E653", message, place, hint)
    hint = "Look for a division by zero, or the root or logarithm of a negative number."
    return fail("E621", message, place, hint)


def _too_long(job: Job, when: str) -> CompartmentcError:
    if job.end == math.inf:
        message = f"events could still happen at {when}, after {job.found:,.0f} of them"
        return fail("E654", message, hint="This model may never come to rest. Pass --until.")
    message = f"the simulation gave up at {when}, after {job.found:,.0f} events"
    hint = "Take longer steps." if job.is_leaping else "For so many events, use --method tau."
    return fail("E655", message, hint=f"{hint} Look also for a rate that grows without bound.")
