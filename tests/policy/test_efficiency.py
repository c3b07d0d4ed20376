"""The frontier against its definition."""

import numpy as np
import pytest
from scipy.optimize import linprog

from compartmentc.policy.compare import incremental_analysis


def verdicts_of(costs, effects, error=1e-12):
    errors = np.full(len(costs), error)
    return incremental_analysis(
        np.array(costs, dtype=float), np.array(effects, dtype=float), errors, errors
    )


def test_each_kind_of_option():
    found = verdicts_of([0, 10, 30, 40, 50, 40, np.nan], [0, 5, 6, 10, 9, 10, 1])
    assert [(each.status, each.versus) for each in found] == [
        ("efficient", ()),
        ("efficient", (0,)),
        ("extendedly dominated", (1, 3)),
        ("efficient", (1,)),
        ("dominated", (3,)),
        ("equivalent", (3,)),
        ("undefined", ()),
    ]
    assert [found[1].icer, found[3].icer] == [2, 6]


def test_options_on_one_line_are_all_efficient():
    steps = np.arange(8)
    assert {each.status for each in verdicts_of(0.1 * steps, 0.7 * steps)} == {"efficient"}


@pytest.mark.parametrize("seed", range(20))
def test_an_option_is_efficient_if_no_mixture_is_cheaper(seed):
    random = np.random.default_rng(seed)
    effects = random.normal(size=9)
    costs = np.exp(effects) + random.normal(size=9) / 2
    for place, verdict in enumerate(verdicts_of(costs, effects)):
        cheapest = linprog(costs, [-effects], [-effects[place]], [np.ones(9)], [1]).fun
        if ((costs < costs[place]) & (effects > effects[place])).any():
            assert verdict.status == "dominated"
        elif cheapest < costs[place] - 1e-9:
            assert verdict.status == "extendedly dominated"
        else:
            assert verdict.status == "efficient"
