"""What `equilibria` gives back."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.diagnostics import Diagnostic, brief_lines, listing, only_warnings, refuse
from compartmentc.equilibria.closed_form import ClosedForm, unused_name
from compartmentc.equilibria.driver import Found
from compartmentc.equilibria.sir import Recognised
from compartmentc.equilibria.solve import Rest
from compartmentc.equilibria.system import Spectrum
from compartmentc.model.spec import DAYS_IN, Spec
from compartmentc.r0.network import state_listing
from compartmentc.results.base import ShownAsTable, ShownInFull
from compartmentc.results.table import Column, OutputTable, number_text

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


# MERGED
# Equilibria, for a person to read.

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


# MERGED


@dataclass(frozen=True, kw_only=True, eq=False)
class Equilibrium:
    """One state at rest. `equilibrium["I"]` is a number, or an array over its strata.

    `formulas` is empty if there is no closed form. In a model that lacks values, `state` and
    `eigenvalues` are empty and `stability` is None. Times and rates are in the model's time unit.
    """

    kind: str
    state: dict[str, float]
    formulas: dict[str, str]
    stability: str | None
    eigenvalues: np.ndarray
    period: float | None
    damping_time: float | None
    continuum: int
    growing: dict[str, float]
    _found: Found = field(repr=False)

    def __getitem__(self, name: str) -> Any:
        if name in self.state:
            return self.state[name]
        spec = self._found.system.network.spec
        dimensions = spec.quantities[name].dimensions
        values = [self.state[each] for each in spec.element_names(name, dimensions)]
        return np.reshape(values, spec.shape(dimensions))

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON. An eigenvalue is its real and imaginary part."""
        fields = {name: value for name, value in vars(self).items() if name != "_found"}
        return fields | {"eigenvalues": [[x.real, x.imag] for x in self.eigenvalues.tolist()]}


class Equilibria(ShownAsTable):
    """All that were found, as a sequence: the disease-free first, then the endemic."""

    def __init__(self, found: Found) -> None:
        self._found = found
        pairs = zip(found.rests, found.closed_forms, strict=True)
        self._all = tuple(_public(found, rest, form) for rest, form in pairs)

    def __len__(self) -> int:
        return len(self._all)

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(self._all)

    def __getitem__(self, place: int) -> Equilibrium:
        return self._all[place]

    def __repr__(self) -> str:
        return f"<Equilibria: {'; '.join(self._headings()) or 'none'}>"

    def __str__(self) -> str:
        return self.summary()

    @property
    def disease_free(self) -> list[Equilibrium]:
        return [each for each in self if each.kind == "disease-free"]

    @property
    def endemic(self) -> list[Equilibrium]:
        return [each for each in self if each.kind == "endemic"]

    @property
    def assumptions(self) -> list[str]:
        of_formulas = (line for form in self._found.closed_forms for line in form.assumptions)
        return [*dict.fromkeys(of_formulas), *self._found.assumptions]

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        return only_warnings(self._found.remarks)

    def summary(self, *, warnings: bool = True) -> str:
        found = self._found
        blocks = [
            [heading, *equilibrium_lines(found, rest, each.formulas, each.growing)]
            for heading, each, rest in zip(self._headings(), self, found.rests, strict=True)
        ]
        blocks += [verdict_on(found), self.assumptions]
        blocks += [[str(each)] for each in self.warnings if warnings]
        return "\n\n".join("\n".join(block) for block in blocks if block)

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON."""
        return {
            "equilibria": [each.to_dict() for each in self],
            "assumptions": self.assumptions,
            "warnings": brief_lines(self.warnings),
        }

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each state of each equilibrium."""
        return equilibria_sheet(self).to_frame()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the eigenvalues in the complex plane."""
        from compartmentc.equilibria.plots import plot_eigenvalues

        pairs = zip(self._headings(), self, strict=True)
        spectra = {heading: each.eigenvalues for heading, each in pairs if each.eigenvalues.size}
        if not spectra:
            raise refuse("E817", "there are no eigenvalues to draw")
        return plot_eigenvalues(self._found.system.network.spec, spectra, ax)

    def _headings(self) -> list[str]:
        found, headings = self._found, []
        for number, (each, rest) in enumerate(zip(self, found.rests, strict=True), 1):
            kind = "" if each.kind == "unclassified" else f"{each.kind} "
            heading = f"{number}. {f'{kind}equilibrium'.capitalize()}"
            if each.kind == "endemic" and rest.absent.any():
                names = state_listing(found.system.network.spec, np.flatnonzero(rest.absent))
                heading += f" without {names}"
            headings.append(heading + (f": {each.stability}" if each.stability else ""))
        return headings


def equilibria_sheet(result: Equilibria) -> OutputTable:
    rows = [
        (number, each, name)
        for number, each in enumerate(result, 1)
        for name in each.state or each.formulas
    ]
    columns: dict[str, Column] = {
        "equilibrium": np.array([number for number, _, _ in rows], dtype=int),
        "kind": [each.kind for _, each, _ in rows],
        "stability": [each.stability or "" for _, each, _ in rows],
        "state": [name for _, _, name in rows],
        "value": np.array([each.state.get(name, np.nan) for _, each, name in rows]),
        "formula": [each.formulas.get(name, "") for _, each, name in rows],
    }
    return OutputTable(list(columns), list(columns.values()), keys=4)


def _public(found: Found, rest: Rest, form: ClosedForm) -> Equilibrium:
    system, spectrum, is_known = found.system, rest.spectrum, found.has_numbers
    names, slopes = system.network.spec.state_names, system.slopes(rest.state)
    growing = system.sinks & (slopes != 0)
    return Equilibrium(
        kind=rest.kind,
        state={names[k]: float(rest.state[k]) for k in np.flatnonzero(~system.sinks & is_known)},
        formulas=form.formulas,
        stability=spectrum.stability if is_known else None,
        eigenvalues=spectrum.eigenvalues if is_known else spectrum.eigenvalues[:0],
        period=spectrum.period if is_known else None,
        damping_time=spectrum.damping_time if is_known else None,
        continuum=spectrum.continuum,
        growing={names[k]: float(slopes[k]) for k in np.flatnonzero(growing & is_known)},
        _found=found,
    )


# MERGED
# What `outbreak` gives back.

_NUMBERS = ("peak_height", "peak_time", "final_susceptible", "final_size", "attack_rate")


@dataclass(frozen=True, kw_only=True)
class Outbreak(ShownInFull):
    """An SIR outbreak, worked out with no run.

    `final_size` counts those infected after the start, and `attack_rate` is their share of the
    susceptibles at the start. `peak_time` is a value of t.
    """

    peak_height: float
    peak_time: float
    final_susceptible: float
    final_size: float
    attack_rate: float
    warnings: tuple[Diagnostic, ...] = ()
    _spec: Spec = field(repr=False, compare=False)
    _found: Recognised = field(repr=False, compare=False)

    @property
    def formulas(self) -> dict[str, str]:
        """In the model's names, with S(0) and I(0) for the start. W is Lambert's function."""
        b, rho, s0, i0, x = self._names
        formulas = {b: self._found.rates[0], rho: self._found.rates[1]}
        if self._found.course.z_at_peak:
            formulas["peak_height"] = f"{i0} + {s0} - {rho} + {rho}*log({rho}/{s0})"
            integrand = f"1/({b}*{x}*({i0} + {s0} - {x} + {rho}*log({x}/{s0})))"
            formulas["peak_time"] = f"start + integral of {integrand} for {x} from {rho} to {s0}"
        formulas["final_susceptible"] = f"-{rho}*W(-{s0}/{rho}*exp(-({s0} + {i0})/{rho}))"
        return formulas

    def summary(self, *, warnings: bool = True) -> str:
        found, course, formulas = self._found, self._found.course, self.formulas
        s, i, (b, rho, s0, i0, _) = found.susceptible, found.infected, self._names
        height, when = number_text(self.peak_height), self._spec.clock.describe(self.peak_time)
        lines = [
            f"{i} peaks at {height}, at {when}."
            if course.z_at_peak
            else f"{i} only falls from its start at {height}, since {s0} is at most {rho}.",
            f"{s} falls to {number_text(self.final_susceptible)}: {number_text(self.final_size)} "
            f"are infected, or {100 * self.attack_rate:.4g}% of those susceptible at the start.",
            "",
            f"{s}' = -{b}*{s}*{i} and {i}' = {b}*({s} - {rho})*{i}, "
            f"from {s0} = {number_text(course.s0)} and {i0} = {number_text(course.i0)}.",
        ]
        numbers = {b: course.b, rho: course.rho} | self.to_dict()
        lines += [f"  {x} = {text} = {number_text(numbers[x])}" for x, text in formulas.items()]
        text = "\n".join([*lines, "W is Lambert's function.", *found.assumptions])
        return "\n\n".join([text, *map(str, self.warnings if warnings else ())])

    def to_dict(self) -> dict[str, Any]:
        """Ready for JSON."""
        names = {"susceptible": self._found.susceptible, "infected": self._found.infected}
        rest = {"formulas": self.formulas, "warnings": brief_lines(self.warnings)}
        return {x: getattr(self, x) for x in _NUMBERS} | names | rest

    def to_frame(self) -> "pandas.DataFrame":
        return outbreak_sheet(self).to_frame()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the infected against the susceptible."""
        from compartmentc.equilibria.plots import plot_orbit

        return plot_orbit(self._spec, self._found, ax)

    def __str__(self) -> str:
        return self.summary()

    @property
    def _names(self) -> list[str]:
        starts = (f"{x}(0)" for x in (self._found.susceptible, self._found.infected))
        b, rho, x = (unused_name(self._spec, name) for name in ("b", "rho", "x"))
        return [b, rho, *starts, x]


def outbreak_of(spec: Spec, found: Recognised) -> Outbreak:
    course = found.course
    attack_rate = -math.expm1(-course.z_at_end)
    return Outbreak(
        peak_height=float(course.infected_at(course.z_at_peak)),
        peak_time=found.start + course.time_to_peak,
        final_susceptible=course.s0 * math.exp(-course.z_at_end),
        final_size=course.s0 * attack_rate,
        attack_rate=attack_rate,
        _spec=spec,
        _found=found,
    )


def outbreak_sheet(result: Outbreak) -> OutputTable:
    values = np.array([getattr(result, name) for name in _NUMBERS])
    return OutputTable(["quantity", "value"], [list(_NUMBERS), values])
