"""Statistics that need no model file: hidden populations, back-calculation, forecasts, regression.

The names in `__all__` are the public interface. The modules are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

# Each module is imported on first use, so that a command loads only what it needs.
_EXPORTS = {
    "backcalculation.driver": ["backcalc"],
    "backcalculation.problem": ["Estimates"],
    "backcalculation.result": ["BackCalculation"],
    "calculators.formulas": [
        "Calculation",
        "chance_variation",
        "partnership_risk",
        "yearly_carriers",
    ],
    "calculators.partners": ["effective_partner_rate", "weighted_r0"],
    "capture.driver": ["recapture"],
    "capture.result": ["Recapture"],
    "regression.checks": ["Check"],
    "regression.driver": ["regress"],
    "regression.result": ["Regression"],
    "time_series.driver": ["forecast"],
    "time_series.result": ["Forecast"],
}
_HOMES = {name: module for module, names in _EXPORTS.items() for name in names}

if TYPE_CHECKING:
    # The same names for type checkers, to which `import X as X` marks X as public.
    from compartmentc.surveillance.backcalculation.driver import backcalc as backcalc
    from compartmentc.surveillance.backcalculation.problem import Estimates as Estimates
    from compartmentc.surveillance.backcalculation.result import BackCalculation as BackCalculation
    from compartmentc.surveillance.calculators.formulas import Calculation as Calculation
    from compartmentc.surveillance.calculators.formulas import chance_variation as chance_variation
    from compartmentc.surveillance.calculators.formulas import partnership_risk as partnership_risk
    from compartmentc.surveillance.calculators.formulas import yearly_carriers as yearly_carriers
    from compartmentc.surveillance.calculators.partners import (
        effective_partner_rate as effective_partner_rate,
    )
    from compartmentc.surveillance.calculators.partners import weighted_r0 as weighted_r0
    from compartmentc.surveillance.capture.driver import recapture as recapture
    from compartmentc.surveillance.capture.result import Recapture as Recapture
    from compartmentc.surveillance.regression.checks import Check as Check
    from compartmentc.surveillance.regression.driver import regress as regress
    from compartmentc.surveillance.regression.result import Regression as Regression
    from compartmentc.surveillance.time_series.driver import forecast as forecast
    from compartmentc.surveillance.time_series.result import Forecast as Forecast
else:
    __all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(_HOMES)
