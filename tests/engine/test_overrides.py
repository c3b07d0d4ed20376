from datetime import date

import numpy as np
import pandas as pd
import pytest

from compartmentc import language
from compartmentc.diagnostics import InputError
from compartmentc.engine.evaluator import Evaluator
from compartmentc.engine.times import reporting_times

SPEC = language.parse("""
    time 2020-03-01 to 2020-03-15 step 1 unit week
    index age = child, "75+"
    param beta = 0.3 in 0 to 1
    param on = 1
    param C[age, age] = 1
    let x = beta*on
    init S[age] = 10
    S[age] -> I[age] : x*S[age]*sum(C[age, b] for b in age)
""")


def values(params):
    evaluator = Evaluator(SPEC)
    return evaluator.at(evaluator.slots.overrides(params))


def test_a_label_wins_over_the_whole_in_any_order():
    point = values({"C[child, 75+]": 5, "C[child, age]": [3, 4], "C": 2, 'S["75+"]': "1/4"})
    assert point.parameters["C"].tolist() == [[3, 5], [2, 2]]
    assert point.initial.tolist() == [10, 0.25, 0, 0]


def test_labelled_values_are_matched_by_label():
    frame = pd.DataFrame([[4, 3], [2, 1]], index=["75+", "child"], columns=["75+", "child"])
    point = values({"C": frame, "S": pd.Series({"75+": 7, "child": 6})})
    assert point.parameters["C"].tolist() == [[1, 2], [3, 4]]
    assert point.initial[:2].tolist() == [6, 7]


@pytest.mark.parametrize("day", ["2020-03-15", date(2020, 3, 15), np.datetime64("2020-03-15")])
def test_a_date_is_its_time(day):
    assert values({"on": day}).parameters["on"] == 2


@pytest.mark.parametrize(
    ("params", "code", "words"),
    [
        ({"betta": 0.4}, "E601", "Did you mean 'beta'"),
        ({"x": 1}, "E601", "not a parameter"),
        ({"S[chlid]": 1}, "E602", "Did you mean 'child'"),
        ({"C[child]": 1}, "E602", "1 subscripts"),
        ({"beta": "0,4"}, "E603", "cannot be"),
        ({"beta": float("nan")}, "E603", "finite"),
        ({"beta": None}, "E603", "cannot be"),
        ({"S": [1, 2, 3]}, "E603", "takes 2"),
        ({"S": {"child": 1}}, "E603", "leave out"),
        ({"on": "2020-02-30"}, "E603", "calendar"),
        ({"beta": 2}, "E604", "bounds"),
        ({"S": -1}, "E606", "below zero"),
    ],
)
def test_wrong_overrides_are_refused(params, code, words):
    with pytest.raises(InputError, match=words) as caught:
        values(params)
    assert caught.value.code == code


def test_reporting_times_end_on_the_end():
    assert reporting_times(SPEC, until=2.5).tolist() == [0, 1, 2, 2.5]
    tenths = language.parse("time 0 to 0.7 step 0.1\n-> A : 1")
    assert reporting_times(tenths).tolist() == [0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7]


@pytest.mark.parametrize(
    "options", [{"times": [2, 1]}, {"times": [-1]}, {"times": []}, {"until": -1}, {"until": 1e12}]
)
def test_wrong_times_are_refused(options):
    with pytest.raises(InputError):
        reporting_times(SPEC, **options)
