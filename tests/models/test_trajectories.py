"""The states of the bundled models at given times."""

import numpy as np
from scipy.integrate import solve_ivp

import compartmentc as cc
from tests.models.cases import RUSSIA, Case, close, flat, table

# fmt: off
STATES = [
    (Case("zbb"), "X infections", {
        1: [12255.59, 7426.290, 1113.854, 2237.149, 1302.289, 210.5621,
            969465.4, 4578.397, 702.4878, 1891.968],
        5: [10792.33, 6597.225, 1355.946, 2202.360, 1253.400, 294.2404,
            967058.4, 4864.519, 1061.256, 9359.491],
        10: [9916.771, 5725.948, 1224.567, 2223.575, 1224.272, 302.1524,
             963777.2, 4948.138, 1162.569, 18014.36],
        20: [9671.059, 4653.610, 979.1623, 2375.073, 1103.986, 270.9408,
             957134.1, 4551.951, 1103.719, 33346.30],
    }),
    (Case("zbb_modified"), "X2 X4 X5 X8 X11", {
        1: [40340.28, 4661.969, 3527.996, 78229.07, 28994.08],
        5: [42541.01, 3523.440, 4364.374, 72570.90, 27103.05],
        10: [45666.48, 2482.927, 4732.732, 68107.96, 26442.61],
    }),
    (Case("pollack_heimer", "slots_100", ["output people = N"]), "people I", {
        3650: [1401.519, 784.1028],
    }),
    (Case("tiesis"), "y", {5: [509.6840, 113.4018, 102.0032], 20: [596.9975, 2952.542, 3401.249]}),
    (Case("tiesis"), "x z", {20: [88.83408, 4713.934, 44205.34, 955.0012, 1812.128, 1866.585]}),
    (Case("tiesis", "B"), "y", {
        5: [211.1174, 45.74260, 39.43142], 20: [482.8727, 1068.341, 994.1396],
    }),
    (Case("tiesis", "B"), "x z", {
        20: [97.79028, 7508.615, 47691.02, 1089.699, 1185.765, 1096.501],
    }),
    (Case("tiesis", "C"), "y", {
        5: [11.40859, 3.399903, 2.394476], 20: [2.128148, 0.3589577, 0.3309888],
    }),
    (Case("tiesis", "D"), "y", {
        5: [14.91423, 4.121692, 3.030694], 20: [6.184760, 1.017639, 0.9467424],
    }),
    (RUSSIA, "I", {2017: [0.005979616]}),
    (Case("sir_births"), "S I R", {50: [0.7348564, 0.02023014, 0.2089135]}),
    (Case("sir_vaccination"), "S I R", {50: [0.6411564, 0.002073618, 0.3567699]}),
    (Case("sir_isolation"), "S I Q R", {50: [0.8472481, 0.02087079, 0.005634356, 0.1262468]}),
    (Case("sir_births_isolation"), "S I Q R", {
        50: [0.8602452, 0.01197238, 0.003150549, 0.08863191],
    }),
    (Case("competition"), "S I", {10: [0.8216440, 0.1477978], 50: [0.1225991, 0.06022458]}),
    (Case("mseir"), "M S E I R", {
        0.25: [0.002110878, 0.0003443633, 0.0001503623, 0.001227615, 0.9961668],
    }),
    (Case("core_groups"), "I", {
        10: [0.004467051, 0.001595416, 0.0003199643], 50: [0.002218922, 0.008240428, 0.01729148],
    }),
    (Case("sis"), "I", {10: [54.23483], 20: [2171.986], 30: [7625.965]}),
    (Case("sir"), "S", {50: [105.7602], 2000: [69.77128]}),
    (Case("sir"), "I", {85: [27.60484]}),
    (Case("sir", "lower_risk"), "S", {2000: [3322.686]}),
    (Case("sid"), "S I Dead", {30: [283.9662, 4621.686, 5095.348]}),
    (Case("children_adults"), "Sa Ia Ra Sc Ic Rc", {
        365: [71933.20, 22.07834, 17021.82, 1544.295, 0.6919039, 9478.911],
    }),
    (Case("children_adults", lines=["output share = Nc/(Na + Nc)"], Ic=0), "share", {
        100_000: [0.2361111],
    }),
    (Case("gonorrhoea"), "Ym Yf", {3: [66.78429, 41.43331], 6: [524.0386, 270.5434]}),
]
# fmt: on


@table("case, names, expected", STATES)
def test_states(case, names, expected):
    run = case.call("simulate", times=list(expected))
    for row, values in enumerate(expected.values()):
        assert flat(run[name][row] for name in names.split()) == close(values)


def test_sensitivities():
    run = RUSSIA.call("simulate", times=[2017], sensitivities=["beta", "gamma"])
    found = flat(run[name] for name in ["dS/dbeta", "dS/dgamma", "dI/dbeta", "dI/dgamma"])
    assert found == close([-0.1274217, 0.09008882, 0.05209895, -0.05313174])


def by_hand(slopes, start, times):
    return solve_ivp(slopes, (0, times[-1]), start, "DOP853", times, rtol=1e-11, atol=1e-14).y


def test_seir_by_age_against_equations_written_by_hand(tmp_path):
    _, file = cc.copy_bundled("seir_age", tmp_path)
    contacts = cc.read_data(file).iloc[:, 1:].to_numpy()
    people, seeds = np.array([2e5, 6e5, 2e5]), np.array([0, 10, 0])

    def slopes(t, y):
        S, E, I, _ = y.reshape(4, 3)
        infection = 0.035 * (contacts @ (I / people)) * S
        return np.concatenate([-infection, infection - E / 3, E / 3 - I / 5, I / 5])

    start = np.concatenate([people - seeds, 0 * seeds, seeds, 0 * seeds])
    times = [10, 60, 120, 240]
    run = cc.load("seir_age").simulate(times=times)
    assert flat(run[name].T for name in "SEIR") == close(by_hand(slopes, start, times))


def test_quarantine_against_equations_written_by_hand():
    def slopes(t, y):
        S, Q, I = y
        infection, withdrawal = 0.47 * S * I, 0.05 * S - 0.5 * Q
        return [-infection - withdrawal, withdrawal, infection - 0.39 * I]

    times = [1, 40, 100]
    run = cc.load("sir_quarantine").simulate(times=times)
    expected = by_hand(slopes, [1 - 0.003052, 0, 0.003052], times)
    assert flat(run[name] for name in "SQI") == close(expected)
