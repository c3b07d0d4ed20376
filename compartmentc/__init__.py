"""A compiler for epidemic models: from flows to equations, R0, fast solvers and fits.

    import compartmentc as cc

    model = cc.load("sir")
    model.simulate(params={"beta": 0.4}).peak("I")

The names in `__all__` are the public interface. The sub-packages are not.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from compartmentc.diagnostics import CompartmentcError, ComputationError, Diagnostic, InputError
from compartmentc.version import VERSION

if TYPE_CHECKING:
    from compartmentc.analysis.conditions import Probability
    from compartmentc.api.catalogue import bundled_models, copy_bundled
    from compartmentc.api.chance import Chance
    from compartmentc.api.comparison import Comparison
    from compartmentc.api.data import read_data
    from compartmentc.api.diagram import Diagram
    from compartmentc.api.equilibria import Equilibria, Equilibrium
    from compartmentc.api.fitting import Fit
    from compartmentc.api.importing import import_sbml
    from compartmentc.api.measures import Measures
    from compartmentc.api.model import Model, load, parse
    from compartmentc.api.optimum import Optimum
    from compartmentc.api.outbreak import Outbreak
    from compartmentc.api.posterior import Posterior
    from compartmentc.api.prediction import Prediction
    from compartmentc.api.refits import Refits
    from compartmentc.api.reproduction import EffectiveReproduction, Reproduction
    from compartmentc.api.results import Ensemble, Peak, Run
    from compartmentc.api.sensitivity import Sensitivity
    from compartmentc.api.spread import Spread, Statistics
    from compartmentc.api.takeoff import Takeoff
    from compartmentc.api.thresholds import GroupThresholds, Threshold, ThresholdRegion
    from compartmentc.diagnostics import Place
    from compartmentc.diagnostics.explanations import explain
    from compartmentc.diagnostics.messages import CompartmentcWarning
    from compartmentc.inference.delta import MeasureEstimate
    from compartmentc.inference.profiles import Profile

__version__ = VERSION

__all__ = [
    "Chance",
    "Comparison",
    "CompartmentcError",
    "CompartmentcWarning",
    "ComputationError",
    "Diagnostic",
    "Diagram",
    "EffectiveReproduction",
    "Ensemble",
    "Equilibria",
    "Equilibrium",
    "Fit",
    "GroupThresholds",
    "InputError",
    "MeasureEstimate",
    "Measures",
    "Model",
    "Optimum",
    "Outbreak",
    "Peak",
    "Place",
    "Posterior",
    "Prediction",
    "Probability",
    "Profile",
    "Refits",
    "Reproduction",
    "Run",
    "Sensitivity",
    "Spread",
    "Statistics",
    "Takeoff",
    "Threshold",
    "ThresholdRegion",
    "bundled_models",
    "copy_bundled",
    "explain",
    "import_sbml",
    "load",
    "parse",
    "read_data",
]

# Each module is imported on first use, so that a command loads only what it needs.
_HOMES = {
    "Chance": "api.chance",
    "Comparison": "api.comparison",
    "CompartmentcWarning": "diagnostics.messages",
    "Diagram": "api.diagram",
    "EffectiveReproduction": "api.reproduction",
    "Ensemble": "api.results",
    "Equilibria": "api.equilibria",
    "Equilibrium": "api.equilibria",
    "Fit": "api.fitting",
    "GroupThresholds": "api.thresholds",
    "MeasureEstimate": "inference.delta",
    "Measures": "api.measures",
    "Model": "api.model",
    "Optimum": "api.optimum",
    "Outbreak": "api.outbreak",
    "Peak": "api.results",
    "Place": "diagnostics",
    "Posterior": "api.posterior",
    "Prediction": "api.prediction",
    "Probability": "analysis.conditions",
    "Profile": "inference.profiles",
    "Refits": "api.refits",
    "Reproduction": "api.reproduction",
    "Run": "api.results",
    "Sensitivity": "api.sensitivity",
    "Spread": "api.spread",
    "Statistics": "api.spread",
    "Takeoff": "api.takeoff",
    "Threshold": "api.thresholds",
    "ThresholdRegion": "api.thresholds",
    "bundled_models": "api.catalogue",
    "copy_bundled": "api.catalogue",
    "explain": "diagnostics.explanations",
    "import_sbml": "api.importing",
    "load": "api.model",
    "parse": "api.model",
    "read_data": "api.data",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'compartmentc' has no attribute '{name}'")
    globals()[name] = value = getattr(import_module(f"compartmentc.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
