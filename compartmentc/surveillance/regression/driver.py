"""`regress`: read the formula and the data, fit, and check."""

from dataclasses import replace

from compartmentc.arguments import as_text
from compartmentc.diagnostics import listing, refuse, suggest
from compartmentc.diagnostics.emit import announce
from compartmentc.surveillance.common import Data, load_table
from compartmentc.surveillance.regression.checks import fit_statistics, fit_warnings, run_checks
from compartmentc.surveillance.regression.design import build_design
from compartmentc.surveillance.regression.fitting import fit_design
from compartmentc.surveillance.regression.formula import Variate, parse_formula
from compartmentc.surveillance.regression.result import Regression

_FAMILIES = ("linear", "poisson", "quasipoisson")


def regress(
    data: Data,
    formula: str,
    *,
    family: str = "linear",
    exposure: str | None = None,
    drop_missing: bool = False,
    **reading: str | None,
) -> Regression:
    """Fit a formula such as "cases ~ log(density) + sex*factor(age)", and check the fit.

    `family` is "linear", "poisson" or "quasipoisson". With the last two, `exposure` names the
    column of population or person-time. A row with a missing value is an error unless
    `drop_missing` is set. `reading` holds the options of `read_data`.
    """
    as_text("formula", formula)
    if family not in _FAMILIES:
        hint = suggest(str(family), _FAMILIES, f"The families are {listing(_FAMILIES)}.")
        raise refuse("E985", f"there is no family '{family}'", hint=hint)

    parsed = parse_formula(formula)
    if exposure is not None:
        as_text("exposure", exposure, "a column's name")
        if family == "linear":
            raise refuse("E985", "an exposure is for counts", hint="Add --family poisson.")
        if parsed.offsets:
            raise refuse("E985", "give either --exposure or offset(...), not both")
        parsed = replace(parsed, offsets=(Variate(exposure, "log", Variate(exposure)),))

    design = build_design(load_table(data, reading), parsed, drop_missing)
    fit = fit_design(design, family)
    statistics = fit_statistics(design, fit)
    warnings = (*design.warnings, *fit_warnings(design, fit, statistics))
    announce(warnings)
    return Regression(
        formula=" ".join(formula.split()),
        family=family,
        exposure=exposure,
        checks=tuple(run_checks(design, fit, statistics)),
        warnings=warnings,
        _design=design,
        _fit=fit,
        _statistics=statistics,
    )
