"""When an event happens: at a fixed time, or at times kept by clocks that the event moves on."""

from dataclasses import dataclass, field, replace
from typing import Any

from compartmentc.sbml.reading import formulas as f
from compartmentc.sbml.reading.draft import Obstacle
from compartmentc.sbml.reading.formulas import Formula
from compartmentc.sbml.reading.mathml import Translator, children

HINT = "An event can be imported if it happens at a fixed time, as with the trigger time >= 30."
_MIRRORED = {"leq": "geq", "lt": "gt"}
_TIME = Formula("t")


@dataclass(frozen=True)
class Schedule:
    time: Formula
    is_strict: bool
    # A further condition in the trigger, which has to be constant.
    guard: Formula = f.ONE
    period: Formula | None = None
    clocks: tuple[str, ...] = ()
    # Where clocks share an event, which of their tests for being due hold at these times.
    due: dict[str, bool] = field(default_factory=dict)


def schedules_of(event: Any, settings: dict[str, Any], translator: Translator) -> list[Schedule]:
    """`settings` has the new value of each parameter that the event sets."""
    delay = event.getDelay().getMath() if event.isSetDelay() else None
    if delay is not None and translator.formula(delay) != f.ZERO:
        raise Obstacle("E575", "has a delay, which cannot be expressed", HINT)

    trigger = event.getTrigger().getMath() if event.isSetTrigger() else None
    tests = [] if trigger is None else [trigger]
    if tests and translator.kind(trigger) == "and":
        tests = children(trigger)
    for test in tests:
        if passing := _passing(test, translator):
            break
    else:
        raise Obstacle("E575", "has a trigger other than the passing of a fixed time", HINT)

    kind, offset, bound = passing
    others = [translator.formula(each) for each in tests if each is not test]
    guard = f.logic("and", others) if len(others) > 1 else next(iter(others), f.ONE)
    limit = translator.formula(bound)
    schedule = Schedule(f.difference(limit, offset), kind == "gt", guard)

    parts = children(bound) if translator.kind(bound) == "min" else [bound]
    clocks = tuple(translator.formula(part).text for part in parts)
    if not set(clocks) <= set(settings):
        return [schedule]
    return _by_clock(replace(schedule, clocks=clocks), limit, offset, settings, translator)


def _passing(test: Any, translator: Translator) -> tuple[str, Formula, Any] | None:
    """The three parts of `time + offset >= bound`."""
    kind, sides = translator.kind(test), children(test)
    if kind in _MIRRORED:
        kind, sides = _MIRRORED[kind], sides[::-1]
    if kind in ("geq", "gt") and len(sides) == 2:
        terms = translator.terms(sides[0])
        if _TIME in terms:
            terms.remove(_TIME)
            return kind, f.total(terms), sides[1]
    return None


def _by_clock(
    schedule: Schedule,
    soonest: Formula,
    offset: Formula,
    settings: dict[str, Any],
    translator: Translator,
) -> list[Schedule]:
    """Several clocks are read in the form that `export` gives them."""
    margin = f.total([soonest, f.product([f.number(1e-12), f.call("abs", soonest)])])
    tests = {name: f.comparison("<=", Formula(name), margin).text for name in schedule.clocks}

    def next_value(name: str, due: dict[str, bool]) -> list[Formula]:
        with translator.assuming(due):
            return translator.terms(settings[name])

    schedules = []
    for name in schedule.clocks:
        clock = Formula(name)
        due = {test: other == name for other, test in tests.items()} if len(tests) > 1 else {}
        terms = next_value(name, due)
        waits = not due or next_value(name, dict.fromkeys(due, False)) == [clock]
        if waits and clock in terms:
            terms.remove(clock)
            period = f.total(terms)
        elif waits and terms == [translator.number(float("inf"))]:
            period = None
        else:
            hint = f"An event can recur if it adds a constant period to {name}."
            raise Obstacle("E575", "moves its own time in a way that cannot be expressed", hint)
        schedules.append(
            replace(schedule, time=f.difference(clock, offset), period=period, due=due)
        )
    return schedules
