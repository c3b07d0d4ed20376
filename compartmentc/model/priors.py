"""The families of priors: one record each, which the parser, LaTeX and the samplers all read."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class PriorFamily:
    """`frozen(scipy.stats, *arguments)` is the SciPy distribution, so parsing needs no SciPy."""

    argument_names: tuple[str, ...]
    latex: str
    frozen: Callable[..., Any]
    # The arguments that may be zero or negative.
    signed: tuple[str, ...] = ()
    # Whether the arguments are the ends of the support, so that truncation keeps the family.
    is_range: bool = False


PRIOR_FAMILIES = {
    "uniform": PriorFamily(
        ("lo", "hi"),
        "Uniform",
        lambda stats, lo, hi: stats.uniform(lo, hi - lo),
        signed=("lo", "hi"),
        is_range=True,
    ),
    "normal": PriorFamily(
        ("mean", "sd"), "Normal", lambda stats, mean, sd: stats.norm(mean, sd), signed=("mean",)
    ),
    "lognormal": PriorFamily(
        ("median", "sdlog"),
        "LogNormal",
        lambda stats, median, sdlog: stats.lognorm(sdlog, scale=median),
    ),
    "gamma": PriorFamily(
        ("shape", "rate"), "Gamma", lambda stats, shape, rate: stats.gamma(shape, scale=1 / rate)
    ),
    "beta": PriorFamily(("a", "b"), "Beta", lambda stats, a, b: stats.beta(a, b)),
    "exponential": PriorFamily(
        ("rate",), "Exponential", lambda stats, rate: stats.expon(scale=1 / rate)
    ),
}
