"""Equilibria, for a person to read."""

from collections.abc import Mapping

import numpy as np

from compartmentc.analysis.stability.equilibria import Found
from compartmentc.analysis.stability.search import Rest
from compartmentc.analysis.stability.spectrum import Spectrum
from compartmentc.diagnostics import listing
from compartmentc.model.clock import DAYS_IN
from compartmentc.report.aligned import number_text

_MOST_STATES = 24
_MOST_EIGENVALUES = 6


def equilibrium_lines(
    found: Found, rest: Rest, formulas: Mapping[str, str], growing: Mapping[str, float]
) -> list[str]:
    spec, states = found.system.network.spec, np.flatnonzero(found.system.live)
    lines = []
    for state in states[:_MOST_STATES]:
        name, number = spec.state_names[state], number_text(rest.state[state])
        sides = [formulas.get(name), number if found.has_numbers or number == "0" else None]
        known = dict.fromkeys(filter(None, sides))
        lines.append(" = ".join([name, *known]) if known else f"{name} depends on the start")
    if len(states) > _MOST_STATES:
        lines.append(f"and {len(states) - _MOST_STATES} more states; -o FILE.csv has them all")
    return [f"  {line}" for line in lines + equilibrium_remarks(found, rest, growing)]


def equilibrium_remarks(found: Found, rest: Rest, growing: Mapping[str, float]) -> list[str]:
    unit, spectrum = found.system.network.spec.clock.unit, rest.spectrum
    lines = []
    if growing:
        rates = listing(f"{name} by {number_text(rate)}" for name, rate in growing.items())
        lines.append(f"Still changing, per {unit or 'unit of time'}: {rates}.")
    if spectrum.continuum:
        lines.append(
            f"It is one of a continuum of equilibria, of dimension {spectrum.continuum}. "
            "Where a run ends depends on its start, and stability can differ along it."
        )
    if found.has_numbers:
        lines += _spectrum_lines(spectrum, unit)
    return lines


def verdict_on(found: Found) -> list[str]:
    """What the equilibria say together."""
    if not found.rests:
        return ["No equilibrium was found. The population may grow or shrink without end."]
    sentences = []
    if found.system.infected.any():
        kinds = {rest.kind for rest in found.rests}
        missing = [kind for kind in ("disease-free", "endemic") if kind not in kinds]
        sentences += [f"No {' or '.join(missing)} equilibrium was found."] if missing else []
    if not found.has_numbers:
        return sentences
    stabilities = [rest.spectrum.stability for rest in found.rests]
    if stabilities.count("stable") > 1:
        sentences.append("Several are stable, so the outcome depends on the start.")
    if set(stabilities) == {"unstable"} and not any(x.spectrum.continuum for x in found.rests):
        sentences.append(
            "None is stable, so a run may cycle, grow without end, or stick at a switch."
        )
    return sentences


def _spectrum_lines(spectrum: Spectrum, unit: str | None) -> list[str]:
    if not spectrum.is_smooth:
        return ["The rates jump, bend or are 0/0 here, so there are no eigenvalues."]
    values = [_complex_text(each) for each in spectrum.eigenvalues if each.imag >= 0]
    lines = [f"Eigenvalues: {listing(values, _MOST_EIGENVALUES)}."] if values else []
    if spectrum.stability == "undecided":
        lines.append("With a real part of 0, the eigenvalues do not settle the stability.")
    if spectrum.period is not None:
        line = f"Small disturbances oscillate with a period of {_span(spectrum.period, unit)}"
        if spectrum.damping_time is not None:
            line += f", and shrink by a factor of e in {_span(spectrum.damping_time, unit)}"
        elif spectrum.stability == "unstable":
            line += ", and grow"
        lines.append(f"{line}.")
    return lines


def _complex_text(value: complex) -> str:
    return number_text(value.real) + (f" +/- {number_text(value.imag)}i" if value.imag else "")


def _span(time: float, unit: str | None) -> str:
    if not unit:
        return number_text(time)
    years = time * DAYS_IN[unit] / DAYS_IN["year"]
    in_years = f" ({number_text(years, 4)} years)" if unit != "year" and years > 2 else ""
    return f"{number_text(time)} {unit}s{in_years}"
