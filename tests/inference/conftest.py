import pandas as pd
import pytest

from compartmentc.diagnostics import CompartmentcError
from compartmentc.inference.driver import maximum_likelihood
from compartmentc.inference.problem import build_problem
from compartmentc.inference.result import as_fit
from compartmentc.language import parse


def fit(problem):
    return as_fit(maximum_likelihood(problem))


@pytest.fixture
def fit_text(tmp_path):
    """Fit a model's text to a CSV file's text, or to a dictionary of columns."""

    def run(model, data, **options):
        if isinstance(data, dict):
            return fit(build_problem(parse(model), pd.DataFrame(data), **options))
        path = tmp_path / "data.csv"
        path.write_text(data, encoding="utf-8")
        return fit(build_problem(parse(model), path, **options))

    return run


@pytest.fixture
def refusal(fit_text):
    def run(model, data, **options):
        with pytest.raises(CompartmentcError) as caught:
            fit_text(model, data, **options)
        return caught.value.diagnostics[0]

    return run
