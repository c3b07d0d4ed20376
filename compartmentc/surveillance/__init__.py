"""Statistics that need no model file: hidden populations, back-calculation, forecasts, regression.

The names in `__all__` are the public interface. The modules are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from compartmentc.surveillance.backcalculation.driver import backcalc
    from compartmentc.surveillance.backcalculation.problem import Estimates
    from compartmentc.surveillance.backcalculation.result import BackCalculation
    from compartmentc.surveillance.calculators.formulas import (
        Calculation,
        chance_variation,
        partnership_risk,
        yearly_carriers,
    )
    from compartmentc.surveillance.calculators.partners import effective_partner_rate, weighted_r0
    from compartmentc.surveillance.capture.driver import recapture
    from compartmentc.surveillance.capture.result import Recapture
    from compartmentc.surveillance.regression.checks import Check
    from compartmentc.surveillance.regression.driver import regress
    from compartmentc.surveillance.regression.result import Regression
    from compartmentc.surveillance.time_series.driver import forecast
    from compartmentc.surveillance.time_series.result import Forecast

# Each module is imported on first use, so that a command loads only what it needs.
_HOMES: dict[str, str] = {
    "BackCalculation": "backcalculation.result",
    "Calculation": "calculators.formulas",
    "Check": "regression.checks",
    "Estimates": "backcalculation.problem",
    "Forecast": "time_series.result",
    "Recapture": "capture.result",
    "Regression": "regression.result",
    "backcalc": "backcalculation.driver",
    "chance_variation": "calculators.formulas",
    "effective_partner_rate": "calculators.partners",
    "forecast": "time_series.driver",
    "partnership_risk": "calculators.formulas",
    "recapture": "capture.driver",
    "regress": "regression.driver",
    "weighted_r0": "calculators.partners",
    "yearly_carriers": "calculators.formulas",
}

__all__: list[str] = [
    "BackCalculation",
    "Calculation",
    "Check",
    "Estimates",
    "Forecast",
    "Recapture",
    "Regression",
    "backcalc",
    "chance_variation",
    "effective_partner_rate",
    "forecast",
    "partnership_risk",
    "recapture",
    "regress",
    "weighted_r0",
    "yearly_carriers",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
