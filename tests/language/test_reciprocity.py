"""The warning for a contact matrix that does not fit its population."""

import pytest
from commandline import run_command
from r0_models import BY_AGE, model_of

import compartmentc as cc

RIGHT, TURNED = "[[8, 3], [1, 3]]", "[[8, 1], [3, 3]]"
TERM = "C[age, b]*I[b]/N[b]"


def warnings_of(matrix, term=TERM, more=""):
    text = BY_AGE.replace(RIGHT, matrix).replace(TERM, term) + more
    return [each for each in model_of(text).diagnostics if each.code == "W724"]


@pytest.mark.parametrize(
    ("matrix", "term", "more"),
    [
        (TURNED, TERM, ""),
        (RIGHT, "C[b, age]*I[b]/N[b]", ""),
        (TURNED, "C[age, b]*(I[b]/pop[b])", ""),
        (TURNED, "C[age, b]*share[b]", "let share[age] = I[age]/N[age]"),
        (TURNED, "D[age, b]*I[b]/N[b]", "let D[i, j] = C[i, j]/2 for i in age for j in age"),
        ("[[8, 1.2], [2.8, 3]]", TERM, ""),
        ("[[0.8, 0.1], [0.3, 0.3]]", TERM, ""),
    ],
)
def test_a_transposed_matrix_is_found(matrix, term, more):
    (warning,) = warnings_of(matrix, term, more)
    assert "probably transposed" in warning.hint


def test_a_matrix_that_fits_neither_way_is_not_called_transposed():
    (warning,) = warnings_of("[[8, 3], [3.2, 3]]")
    assert (
        "'adult' has 9,600 contacts with 'child' in all, but 'child' has 3,000" in warning.message
    )
    assert "transposed" not in warning.hint


@pytest.mark.parametrize(
    ("matrix", "term"),
    [
        (RIGHT, TERM),
        (TURNED, "C[b, age]*I[b]/N[b]"),
        ("[[8, 3.5], [0.9, 3]]", TERM),  # A survey's noise.
        ("[[0.9, 0.1], [0.3, 0.7]]", TERM),  # Mixing proportions.
        ("[[90, 10], [30, 70]]", TERM),
        ("[[1, 0.05], [0.08, 1]]", TERM),  # Coupling between places.
        ("[[0, 400], [700, 0]]", TERM),  # Commuters.
        ("[[0, 2], [4, 0]]", TERM),  # Transmission between the sexes.
        ("[[8, 0], [0, 3]]", TERM),
        (TURNED, "C[age, b]*I[b]"),
    ],
)
def test_ordinary_matrices_pass(matrix, term):
    assert not warnings_of(matrix, term)


def test_transmission_rates_and_missing_values_pass():
    rates = BY_AGE.replace(RIGHT, "[[80, 10], [90, 30]]").replace("beta*", "")
    unset = BY_AGE.replace(RIGHT, TURNED).replace(" = [1000, 3000]", "")
    for text in (rates, unset):
        assert "W724" not in [each.code for each in model_of(text).diagnostics]


def test_check_shows_it_and_no_bundled_model_has_it(tmp_path):
    (file := tmp_path / "turned.cm").write_text(model_of(BY_AGE.replace(RIGHT, TURNED)).text)
    assert "W724" in run_command("check", str(file)).err
    for name in cc.bundled_models():
        assert "W724" not in [each.code for each in cc.load(name).diagnostics]
