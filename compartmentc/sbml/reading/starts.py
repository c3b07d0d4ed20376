"""In SBML a starting value may read anything as it is at time 0. Here it may read less."""

from compartmentc.sbml.reading.draft import STATES, Draft, Entry
from compartmentc.sbml.reading.formulas import ZERO, Formula


def settle_starts(draft: Draft) -> None:
    """Rewrite parameters and initial values that read too much, in terms of constants."""
    stand_ins: dict[str, str] = {}
    pending: list[Entry] = []

    def at_start(name: str) -> str:
        if name == "t":
            return "0"
        if draft.is_constant(Formula(name)):
            return name
        if name not in stand_ins:
            stand_ins[name] = draft.fresh(f"{name}_initial")
            pending.append(draft.entries[name])
        return stand_ins[name]

    for entry in list(draft.entries.values()):
        if entry.kind == "param" and entry.formula:
            entry.formula = entry.formula.renamed(at_start)
        elif entry.start and draft.kinds_read(entry.start) & {"t", "flow"}:
            entry.start = entry.start.renamed(at_start)

    while pending:
        entry = pending.pop()
        name = stand_ins[entry.name]
        if entry.kind in STATES:
            entry.start = draft.add(Entry(name, "param", (entry.start or ZERO).renamed(at_start)))
        else:
            # A let has a start of its own where an event changes it, which may be at time 0.
            draft.add(Entry(name, "let", (entry.start or entry.formula or ZERO).renamed(at_start)))
