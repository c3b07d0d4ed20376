"""Pictures of eigenvalues, and of an SIR outbreak's path."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from compartmentc.equilibria.sir import Recognised
from compartmentc.model.spec import Spec
from compartmentc.results import style
from compartmentc.results.table import number_text

_MARKERS = "oxs+^vD"


def plot_eigenvalues(spec: Spec, spectra: Mapping[str, np.ndarray], ax: Axes | None) -> Axes:
    axes = style.new_panels(1, spec.title or spec.name)[0] if ax is None else ax
    legend: dict[str, Artist] = {}
    for turn, (name, colour) in enumerate(zip(spectra, style.colours(len(spectra)), strict=True)):
        values, marker = spectra[name], _MARKERS[turn % len(_MARKERS)]
        [legend[name]] = axes.plot(values.real, values.imag, marker, color=colour, fillstyle="none")
    axes.axvline(0, color="0.4", linewidth=0.9, zorder=1)
    style.finish_xy_axes(
        axes, f"real part, per {spec.clock.unit or 'unit of time'}", "imaginary part", legend
    )

    # Demography is far slower than infection, and would vanish into 0 on an even scale.
    sizes = abs(np.concatenate(list(spectra.values())).real)
    if sizes.any() and sizes.max() > 100 * (least := sizes[sizes > 0].min()):
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(least)))
    return axes


def plot_orbit(spec: Spec, found: Recognised, ax: Axes | None) -> Axes:
    axes = style.new_panels(1, spec.title or spec.name)[0] if ax is None else ax
    course = found.course

    def place(z: Any) -> tuple[Any, Any]:
        return course.s0 * np.exp(-z), course.infected_at(z)

    axes.plot(*place(course.z_at_end * np.linspace(0, 1, 400) ** 2), color=style.COLOURS[0])
    marks = {
        "start": 0.0,
        f"peak: {number_text(place(course.z_at_peak)[1], 4)}": course.z_at_peak,
        f"end: {found.susceptible} = {number_text(place(course.z_at_end)[0], 4)}": course.z_at_end,
    }
    legend: dict[str, Artist] = {}
    for (label, z), colour, marker in zip(marks.items(), style.COLOURS[1:], "so^", strict=False):
        [legend[label]] = axes.plot(*place(z), marker, color=colour)
    style.finish_xy_axes(axes, found.susceptible, found.infected, legend)
    return axes
