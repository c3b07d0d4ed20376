"""How far to show the run of a model whose time line goes `to inf`."""

import numpy as np

from compartmentc.analysis.measures.measuring import Measurer
from compartmentc.engine.accuracy import Accuracy
from compartmentc.model.spec import Spec


def horizon(spec: Spec, scenario: str | None, given: np.ndarray, accuracy: Accuracy) -> float:
    """A time by which the measures have converged, or the states if no measure reads the run."""
    measurer = Measurer(spec, scenario=scenario)
    if not measurer.reads_the_run:
        measurer = Measurer(spec, [], scenario)
    measured = measurer.measure(given, accuracy=accuracy)
    measured.check()
    return float(measured.ends[0])
