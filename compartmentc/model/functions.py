"""The table of the language's mathematical functions.

A row holds all that any stage knows of a function, so a smooth function of one argument, or a
rounding, is added here and nowhere else. `abs`, `min`, `max`, `floor`, `ceil`, `mod` and
`factorial` also have cases of their own where they are differentiated and compiled.

This module must load neither SymPy nor SciPy: every command imports it.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from compartmentc.model import expressions as e

REAL_LINE = (-math.inf, math.inf)


@dataclass(frozen=True)
class Function:
    """One function. A target that has no name for it computes `formula` in its place."""

    name: str
    _: KW_ONLY
    # The fewest and the most arguments.
    arity: tuple[int, float] = (1, 1)
    # Its names in other languages, which are suggested but not accepted.
    aliases: tuple[str, ...] = ()

    # --- Mathematics ---

    # The function in terms of others, in a form that keeps its accuracy.
    formula: Callable[..., e.Expr] | None = None
    # f'(x), of a smooth function of one argument.
    derivative: Callable[[e.Expr], e.Expr] | None = None
    # What stands for f'(x) in interval arithmetic, if `derivative` does not.
    interval_derivative: Callable[[e.Expr], e.Expr] | None = None
    # A "kink" is continuous, a "jump" is not, and a "step" is constant between its jumps.
    continuity: Literal["smooth", "kink", "jump", "step"] = "smooth"
    # The value is NaN outside this interval.
    domain: tuple[float, float] = REAL_LINE
    # What bounds a smooth function over an interval. An "even" one increases with |x|. A "wave"
    # runs from -1 to 1 with period 2 pi and a maximum at `phase`. A "tangent" increases between
    # poles at `phase` + k pi. With "ends", the values at the two ends are taken for bounds.
    shape: Literal["increasing", "decreasing", "even", "wave", "tangent", "ends"] = "ends"
    phase: float = 0.0
    # For an exponential or a sigmoid, from which a narrow pulse can be built: the |x| beyond
    # which it is constant or infinite in double precision.
    saturation: float | None = None
    # Whether it grows exponentially, and so is infinite beyond about 710.
    overflows: bool = False
    zero_at_zero: bool = False
    positive: bool = False
    # "none": the argument and the result are plain numbers. "same": the result has the unit of the
    # arguments. "root": it has half their powers. "rounded": the argument is a plain number, and
    # the result may stand for any unit.
    units: Literal["none", "same", "root", "rounded"] = "none"

    # --- Targets ---

    numpy: Callable[..., Any]
    # Its name in generated modules: "np.exp", or in full, "scipy.special.erf".
    python: str = ""
    # Its name in SymPy, or a function of the `sympy` module and the argument.
    sympy: str | Callable[[Any, Any], Any] = ""
    # An LLVM intrinsic, or else a function of the C library. The stochastic engine's graph has an
    # opcode for each of the latter.
    intrinsic: str = ""
    libm: str = ""
    # A LaTeX operator, or a pair of delimiters. Without either it is set upright by name.
    latex: str | tuple[str, str] = ""
    # Its MathML operator, for export and import. With no `formula` either, export is refused.
    mathml: str = ""

    @property
    def is_periodic(self) -> bool:
        return self.shape in ("wave", "tangent")

    @property
    def can_pulse(self) -> bool:
        """Whether it can pulse or oscillate in t with no sign of that from a distance."""
        return self.is_periodic or self.saturation is not None


def _standard(name: str, **properties: Any) -> Function:
    """A row whose name is the same in every target, except where `properties` say otherwise."""
    targets = {"python": f"np.{name}", "sympy": name, "libm": name, "mathml": name}
    defaults: dict[str, Any] = {"numpy": getattr(np, name, None), "latex": f"\\{name}", **targets}
    return Function(name, **(defaults | properties))


def _inverse_trigonometric(function: str, **properties: Any) -> Function:
    """asin, which NumPy, LaTeX and MathML call arcsin."""
    arc = f"arc{function}"
    names = {"numpy": getattr(np, arc), "python": f"np.{arc}", "latex": f"\\{arc}", "mathml": arc}
    return _standard(f"a{function}", aliases=(arc,), **names, **properties)


def _rounding(name: str, **properties: Any) -> Function:
    """floor or ceil, each an LLVM intrinsic and a pair of brackets in LaTeX."""
    properties |= {"intrinsic": name, "libm": "", "latex": (rf"\l{name} ", rf"\r{name} ")}
    return _standard(name, continuity="step", zero_at_zero=True, units="rounded", **properties)


_ONE, _TWO, _HALF = e.Number(1.0), e.Number(2.0), e.Number(0.5)
# exp(x) is 0 below -746 and infinite above 710.
_EXP_RANGE = 750.0
_MAX_FACTORIAL = 170


def _call(function: str, *arguments: e.Expr) -> e.Expr:
    return e.Call(function, arguments)


def _times(*factors: e.Expr) -> e.Expr:
    return e.Product(factors)


def _over(numerator: e.Expr, *divisors: e.Expr) -> e.Expr:
    return e.Product((numerator,), divisors)


def _plus(left: e.Expr, right: e.Expr) -> e.Expr:
    return e.Add((left, right))


def _minus(left: e.Expr, right: e.Expr) -> e.Expr:
    return e.Add((left, e.Negate(right)))


def _square(x: e.Expr) -> e.Expr:
    return e.Power(x, _TWO)


def _factorial(x: float) -> float:
    if x > _MAX_FACTORIAL:
        return math.inf
    return math.gamma(x + 1) if x > -1 else math.nan


_ROWS = (
    _standard(
        "exp",
        derivative=lambda x: _call("exp", x),
        shape="increasing",
        saturation=_EXP_RANGE,
        overflows=True,
        positive=True,
    ),
    _standard(
        "log",
        aliases=("ln",),
        derivative=lambda x: _over(_ONE, x),
        interval_derivative=lambda x: e.Power(x, e.Number(-1.0)),
        domain=(0.0, math.inf),
        shape="increasing",
        mathml="ln",
    ),
    _standard(
        "sqrt",
        derivative=lambda x: _over(_ONE, _TWO, _call("sqrt", x)),
        interval_derivative=lambda x: _times(_HALF, e.Power(x, e.Number(-0.5))),
        domain=(0.0, math.inf),
        shape="increasing",
        zero_at_zero=True,
        units="root",
        intrinsic="sqrt",
        libm="",
        mathml="root",
    ),
    _standard(
        "sin",
        derivative=lambda x: _call("cos", x),
        shape="wave",
        phase=math.pi / 2,
        zero_at_zero=True,
    ),
    _standard("cos", derivative=lambda x: e.Negate(_call("sin", x)), shape="wave"),
    _standard(
        "tanh",
        derivative=lambda x: _minus(_ONE, _square(_call("tanh", x))),
        shape="increasing",
        saturation=20.0,
        zero_at_zero=True,
    ),
    _standard(
        "abs",
        continuity="kink",
        zero_at_zero=True,
        units="same",
        sympy="Abs",
        intrinsic="fabs",
        libm="",
        latex=(r"\lvert ", r"\rvert "),
    ),
    *(
        Function(
            name,
            arity=(2, math.inf),
            continuity="kink",
            zero_at_zero=True,
            units="same",
            numpy=functools.partial(lambda pair, *x: functools.reduce(pair, x), pairwise),
            python=f"np.{pairwise.__name__}",
            sympy=name.capitalize(),
            latex=f"\\{name}",
            mathml=name,
        )
        for name, pairwise in (("min", np.minimum), ("max", np.maximum))
    ),
    _rounding("floor"),
    _rounding("ceil", aliases=("ceiling",), sympy="ceiling", mathml="ceiling"),
    # By its formula in every target: np.mod differs from it where round-off decides.
    Function(
        "mod",
        arity=(2, 2),
        formula=lambda x, m: _minus(x, _times(m, _call("floor", _over(x, m)))),
        continuity="jump",
        zero_at_zero=True,
        units="same",
        numpy=lambda x, m: x - m * np.floor(x / m),
        sympy="Mod",
    ),
    Function(
        "factorial",
        # Gamma(x + 1) psi(x + 1), with the digamma function psi(x + 1) taken as log(x + 0.54).
        interval_derivative=lambda x: _times(
            _call("factorial", x), _call("log", _plus(x, e.Number(0.54)))
        ),
        domain=(-1.0, math.inf),
        numpy=np.vectorize(_factorial, otypes=[float]),
        python="factorial",
        sympy="factorial",
        mathml="factorial",
    ),
    # Halves go up, so that round(t) takes its new value at the jump, as floor(t) does.
    Function(
        "round",
        formula=lambda x: _call("floor", _plus(x, _HALF)),
        continuity="step",
        zero_at_zero=True,
        units="rounded",
        numpy=lambda x: np.floor(x + 0.5),
        sympy=lambda sympy, x: sympy.floor(x + sympy.S.Half),
    ),
    _standard(
        "log10",
        derivative=lambda x: _over(_ONE, x, _call("log", e.Number(10.0))),
        domain=(0.0, math.inf),
        shape="increasing",
        sympy=lambda sympy, x: sympy.log(x, 10),
        latex=r"\log_{10}",
        mathml="log",
    ),
    _standard(
        "log1p",
        # The [1/1] Pade approximant where 1 + x would round: the relative error is under 2e-11.
        formula=lambda x: e.If(
            e.Compare((e.Number(-1e-5), x, e.Number(1e-5)), ("<", "<")),
            _over(_times(_TWO, x), _plus(_TWO, x)),
            _call("log", _plus(_ONE, x)),
        ),
        derivative=lambda x: _over(_ONE, _plus(_ONE, x)),
        domain=(-1.0, math.inf),
        shape="increasing",
        zero_at_zero=True,
        sympy=lambda sympy, x: sympy.log(1 + x),
        latex="",
        mathml="",
    ),
    _standard(
        "expm1",
        # tanh(x/2) = (e^x - 1)/(e^x + 1), and nothing cancels.
        formula=lambda x: _times(_call("tanh", _over(x, _TWO)), _plus(_call("exp", x), _ONE)),
        derivative=lambda x: _call("exp", x),
        shape="increasing",
        saturation=_EXP_RANGE,
        overflows=True,
        zero_at_zero=True,
        sympy=lambda sympy, x: sympy.exp(x) - 1,
        latex="",
        mathml="",
    ),
    Function(
        "logit",
        aliases=("qlogis",),
        formula=lambda p: _call("log", _over(p, _minus(_ONE, p))),
        derivative=lambda p: _over(_ONE, p, _minus(_ONE, p)),
        domain=(0.0, 1.0),
        shape="increasing",
        numpy=lambda p: np.log(p / (1 - p)),
        python="scipy.special.logit",
        sympy=lambda sympy, p: sympy.log(p / (1 - p)),
    ),
    Function(
        "expit",
        aliases=("plogis", "logistic", "sigmoid", "invlogit", "inv_logit"),
        # An overflow of exp(-x) gives 0, where e^x/(1 + e^x) would give NaN.
        formula=lambda x: _over(_ONE, _plus(_ONE, _call("exp", e.Negate(x)))),
        # Unlike expit(x)*(1 - expit(x)), this keeps its digits for large x.
        derivative=lambda x: _times(_call("expit", x), _call("expit", e.Negate(x))),
        shape="increasing",
        saturation=_EXP_RANGE,
        positive=True,
        numpy=lambda x: 1 / (1 + np.exp(-x)),
        python="scipy.special.expit",
        sympy=lambda sympy, x: 1 / (1 + sympy.exp(-x)),
    ),
    _standard(
        "tan",
        # Across a pole its bounds take both signs, so tan does not pass for monotone there.
        derivative=lambda x: _over(_ONE, _call("cos", x), _call("cos", x)),
        shape="tangent",
        phase=math.pi / 2,
        zero_at_zero=True,
    ),
    _inverse_trigonometric(
        "sin",
        derivative=lambda x: _over(_ONE, _call("sqrt", _minus(_ONE, _square(x)))),
        domain=(-1.0, 1.0),
        shape="increasing",
        zero_at_zero=True,
    ),
    _inverse_trigonometric(
        "cos",
        derivative=lambda x: e.Negate(_over(_ONE, _call("sqrt", _minus(_ONE, _square(x))))),
        domain=(-1.0, 1.0),
        shape="decreasing",
    ),
    _inverse_trigonometric(
        "tan",
        derivative=lambda x: _over(_ONE, _plus(_ONE, _square(x))),
        shape="increasing",
        saturation=1e16,
        zero_at_zero=True,
    ),
    _standard(
        "sinh",
        derivative=lambda x: _call("cosh", x),
        shape="increasing",
        saturation=_EXP_RANGE,
        overflows=True,
        zero_at_zero=True,
    ),
    _standard(
        "cosh",
        derivative=lambda x: _call("sinh", x),
        shape="even",
        saturation=_EXP_RANGE,
        overflows=True,
        positive=True,
    ),
    _standard(
        "erf",
        derivative=lambda x: e.Product(
            (_TWO, _call("exp", e.Negate(_square(x)))), (_call("sqrt", e.Number(math.pi, "pi")),)
        ),
        shape="increasing",
        saturation=6.0,
        zero_at_zero=True,
        numpy=np.vectorize(math.erf, otypes=[float]),
        python="scipy.special.erf",
        latex="",
        mathml="",
    ),
)

FUNCTIONS = {function.name: function for function in _ROWS}

KINKS = tuple(f.name for f in _ROWS if f.continuity == "kink")
STEPS = tuple(f.name for f in _ROWS if f.continuity == "step")
JUMPS = tuple(f.name for f in _ROWS if f.continuity in ("jump", "step"))
PERIODIC = tuple(f.name for f in _ROWS if f.is_periodic)
OVERFLOWING = tuple(f.name for f in _ROWS if f.overflows)
LIBM_SYMBOLS = tuple(f.libm for f in _ROWS if f.libm)


def function_of(expr: e.Expr) -> Function | None:
    """The row of the function that this node calls, if it calls one."""
    return FUNCTIONS.get(expr.function) if isinstance(expr, e.Call) else None


def as_floor(expr: e.Expr) -> e.Expr:
    """A rounding that has a formula, written out so that events are located for `floor` alone.

    So is the sawtooth atan(tan(x)) = x - pi round(x/pi), whose jumps sensitivities would miss.
    """
    match expr:
        case e.Call("atan", (e.Call("tan", (x,)),)):
            pi = e.Number(math.pi, "pi")
            return _minus(x, _times(pi, _call("floor", _plus(_over(x, pi), _HALF))))
    function = function_of(expr)
    if isinstance(expr, e.Call) and function and function.continuity == "step" and function.formula:
        return function.formula(*expr.arguments)
    return expr
