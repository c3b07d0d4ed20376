"""Plots of eigenvalues, and of an SIR outbreak in the phase plane."""

from collections.abc import Mapping

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from compartmentc.model.spec import Spec
from compartmentc.results import style

_MARKERS = "oxs+^vD"


def plot_eigenvalues(spec: Spec, spectra: Mapping[str, np.ndarray], ax: Axes | None) -> Axes:
    axes = style.new_panels(1, spec.title or spec.name)[0] if ax is None else ax
    legend: dict[str, Artist] = {}
    for k, (name, colour) in enumerate(zip(spectra, style.colours(len(spectra)), strict=True)):
        values, marker = spectra[name], _MARKERS[k % len(_MARKERS)]
        [legend[name]] = axes.plot(values.real, values.imag, marker, color=colour, fillstyle="none")
    axes.axvline(0, color="0.4", linewidth=0.9, zorder=1)
    style.finish_xy_axes(
        axes, f"real part, per {spec.clock.unit or 'unit of time'}", "imaginary part", legend
    )

    # Demography is far slower than infection, and would vanish into 0 on a linear scale.
    sizes = abs(np.concatenate(list(spectra.values())).real)
    if sizes.any() and sizes.max() > 100 * (smallest := sizes[sizes > 0].min()):
        axes.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(smallest)))
    return axes


def plot_orbit(
    spec: Spec,
    names: tuple[str, str],
    curve: tuple[np.ndarray, np.ndarray],
    marks: Mapping[str, tuple[float, float]],
    ax: Axes | None,
) -> Axes:
    axes = style.new_panels(1, spec.title or spec.name)[0] if ax is None else ax
    axes.plot(*curve, color=style.COLOURS[0])
    legend: dict[str, Artist] = {}
    for label, colour, marker in zip(marks, style.COLOURS[1:], "so^", strict=False):
        [legend[label]] = axes.plot(*marks[label], marker, color=colour)
    style.finish_xy_axes(axes, *names, legend)
    return axes
