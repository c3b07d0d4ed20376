"""What `equilibria` gives back."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from compartmentc.analysis.reproduction.naming import state_listing
from compartmentc.analysis.stability.closed_forms import ClosedForm
from compartmentc.analysis.stability.equilibria import Found
from compartmentc.analysis.stability.search import Rest
from compartmentc.diagnostics import Diagnostic, in_brief, only_warnings, refuse
from compartmentc.report.equilibrium_text import equilibrium_lines, verdict_on
from compartmentc.report.notebook import ShownAsTable
from compartmentc.report.sheet import Column, Sheet

if TYPE_CHECKING:
    import pandas
    from matplotlib.axes import Axes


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
            "warnings": in_brief(self.warnings),
        }

    def to_frame(self) -> "pandas.DataFrame":
        """A row for each state of each equilibrium."""
        return equilibria_sheet(self).to_frame()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Draw the eigenvalues in the complex plane."""
        from compartmentc.report.stability_plots import plot_eigenvalues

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


def equilibria_sheet(result: Equilibria) -> Sheet:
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
    return Sheet(list(columns), list(columns.values()), keys=4)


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
