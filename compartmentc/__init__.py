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
    from compartmentc.api.model import Model, bundled_models, copy_bundled, import_sbml, load, parse
    from compartmentc.diagnostics import Place
    from compartmentc.diagnostics.explanations import explain
    from compartmentc.diagnostics.messages import CompartmentcWarning
    from compartmentc.diagram.result import Diagram
    from compartmentc.equilibria.result import Equilibria, Equilibrium
    from compartmentc.equilibria.sir import Outbreak
    from compartmentc.inference.bayes.result import Posterior, Prediction
    from compartmentc.inference.bootstrap_result import Refits
    from compartmentc.inference.delta import MeasureEstimate
    from compartmentc.inference.profile_likelihood import Profile
    from compartmentc.inference.result import Fit
    from compartmentc.measures.result import Measures
    from compartmentc.policy.result import Comparison, Optimum
    from compartmentc.r0.branching import Takeoff
    from compartmentc.r0.effective import EffectiveReproduction
    from compartmentc.r0.result import Reproduction
    from compartmentc.results.read_data import read_data
    from compartmentc.simulation.result import Ensemble, Peak, Run
    from compartmentc.thresholds.result import GroupThresholds, Threshold, ThresholdRegion
    from compartmentc.uncertainty.chance import Chance, Probability
    from compartmentc.uncertainty.result import Spread
    from compartmentc.uncertainty.sensitivity import Sensitivity
    from compartmentc.uncertainty.summaries import Statistics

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
    "Chance": "uncertainty.chance",
    "Comparison": "policy.result",
    "CompartmentcWarning": "diagnostics.messages",
    "Diagram": "diagram.result",
    "EffectiveReproduction": "r0.effective",
    "Ensemble": "simulation.result",
    "Equilibria": "equilibria.result",
    "Equilibrium": "equilibria.result",
    "Fit": "inference.result",
    "GroupThresholds": "thresholds.result",
    "MeasureEstimate": "inference.delta",
    "Measures": "measures.result",
    "Model": "api.model",
    "Optimum": "policy.result",
    "Outbreak": "equilibria.sir",
    "Peak": "simulation.result",
    "Place": "diagnostics",
    "Posterior": "inference.bayes.result",
    "Prediction": "inference.bayes.result",
    "Probability": "uncertainty.chance",
    "Profile": "inference.profile_likelihood",
    "Refits": "inference.bootstrap_result",
    "Reproduction": "r0.result",
    "Run": "simulation.result",
    "Sensitivity": "uncertainty.sensitivity",
    "Spread": "uncertainty.result",
    "Statistics": "uncertainty.summaries",
    "Takeoff": "r0.branching",
    "Threshold": "thresholds.result",
    "ThresholdRegion": "thresholds.result",
    "bundled_models": "api.model",
    "copy_bundled": "api.model",
    "explain": "diagnostics.explanations",
    "import_sbml": "api.model",
    "load": "api.model",
    "parse": "api.model",
    "read_data": "results.read_data",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'compartmentc' has no attribute '{name}'")
    globals()[name] = value = getattr(import_module(f"compartmentc.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
