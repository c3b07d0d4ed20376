"""How much prevention is enough in the bundled models, and where they settle."""

from library.cases import Case, close, flat, table
from scipy.optimize import brentq

# The parameter, the measure, its target, and the value that reaches it.
# fmt: off
THRESHOLDS = [
    (Case("pollack_heimer"), "M", "R0", 1, 120.9302),
    (Case("pollack_heimer", kappa=0.01), "M", "R0", 1, 153.4884),
    (Case("pollack_heimer", kappa=0.03), "M", "R0", 1, 175.1938),
    (Case("pollack_heimer", kappa=0.075), "M", "R0", 1, 181.7054),
    (Case("tiesis"), "k[high]", "margin[high]", 0, 1.85),
    (Case("tiesis"), "k[middle]", "margin[middle]", 0, 0.6785),
    (Case("tiesis"), "k[low]", "margin[low]", 0, 0.0395),
    (Case("tiesis"), "lambda[high]", "margin[high]", 0, 0.9537037),
    (Case("tiesis"), "lambda[middle]", "margin[middle]", 0, 0.7613169),
    (Case("tiesis"), "lambda[low]", "margin[low]", 0, 0.06172840),
    (Case("tiesis"), "lambda", "R0", 1, 0.9229316),
    (Case("tiesis", "B"), "k[high]", "margin[high]", 0, 1.3175),
    (Case("tiesis", "B"), "k[middle]", "margin[middle]", 0, 0.438875),
    (Case("tiesis", "B"), "lambda[high]", "margin[high]", 0, 0.9012346),
    (Case("tiesis", "B"), "lambda[middle]", "margin[middle]", 0, 0.6447188),
    (Case("tiesis", "B"), "lambda", "R0", 1, 0.8602052),
    (Case("condoms"), "people", "R0", 1, 0.6458570),
    # One act with the risk of 96 makes the partnership's risk linear.
    (Case("condoms", n=1, beta=0.096), "people", "R0", 1, 0.6658497),
    (Case("condoms"), "acts", "R0", 1, 0.6551184),
    (Case("condoms", k=0.05), "acts", "R0", 1, 0.5861879),
]

ENDEMIC = [
    (Case("competition"), "S I", [0.2727273, 0.09090909]),
    (Case("mseir"), "M S E I R", [0.006354205, 0.1040572, 0.0002443254, 0.0002442583, 0.8891001]),
    (Case("sis"), "I", [8000.8]),
    (Case("sir_open"), "S I R", [20000.2, 218.5814, 79782.22]),
    (Case("gonorrhoea"), "Ym Yf", [0.6130952*1002, 0.8803419*334]),
]
# fmt: on

UPPER = {"M": 181.8, "k": 10}


@table("case, parameter, measure, target, expected", THRESHOLDS)
def test_thresholds(case, parameter, measure, target, expected):
    def excess(value):
        moved = Case(case.name, case.scenario, **case.params, **{parameter: value})
        return moved.call("measure", measures=[measure])[measure] - target

    upper = UPPER.get(parameter.partition("[")[0], 1)
    assert [brentq(excess, 0, upper, xtol=1e-10)] == close(expected)


@table("case, parameter", [(Case("tiesis", "B"), "k[low]"), (Case("tiesis", "B"), "lambda[low]")])
def test_with_tracing_the_low_group_needs_nothing(case, parameter):
    without = Case(case.name, case.scenario, **{parameter: 0})
    assert without.call("measure", measures=["margin"])["margin[low]"] > 0


@table("case, names, expected", ENDEMIC)
def test_endemic_states(case, names, expected):
    run = case.call("simulate", times=[{"sir_open": 2e5}.get(case.name, 2000)])
    assert flat(run[name] for name in names.split()) == close(expected)
