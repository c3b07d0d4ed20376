"""Random epidemics with switches, solved by SciPy, each with the likelihood of its truth."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import solve_ivp

DAYS = np.arange(1.0, 121.0)
SEIR = """
time 0 to 120
init I = 20
init S = 1e6 - I
inf: S -> E : beta*S*I/1e6
E -> I : E/3
I -> R : I/5
"""


class Case(NamedTuple):
    model: str
    data: pd.DataFrame
    truth: dict[str, float]
    loglik: float


def seir(betas, times=(), seeded=0.0):
    """S and I on days 0 to 120. At each of `times` beta changes, and `seeded` people join I."""

    def slopes(t, y, beta):
        infections = (beta(t) if callable(beta) else beta) * y[0] * y[2] / 1e6
        return -infections, infections - y[1] / 3, y[1] / 3 - y[2] / 5

    y, edges, days, rows = [1e6 - 20, 0, 20], [0, *times, 120], np.append(0, DAYS), []
    for beta, first, last in zip(betas, edges, edges[1:], strict=False):
        piece = solve_ivp(
            slopes, (first, last), y, "DOP853", args=(beta,), rtol=1e-11, dense_output=True
        )
        rows.append(piece.sol(days[(first <= days) & ((days < last) | (last == 120))]))
        y = piece.y[:, -1] + [0, 0, seeded]
    susceptible, _, infected = np.hstack(rows)
    return susceptible, infected


def _case(random, lines, truth, mean, size=None):
    law = stats.poisson(mean) if size is None else stats.nbinom(size, size / (size + mean))
    counts = law.rvs(random_state=random)
    model = SEIR + "\n".join([*lines, f"fit {', '.join(truth)}"])
    return Case(model, pd.DataFrame({"t": DAYS, "cases": counts}), truth, law.logpmf(counts).sum())


def transmission(random, count=2, size=None):
    """Transmission is high and low by turns. No parameter has a first guess."""
    times = 10 + (np.arange(count) + random.uniform(0.15, 0.85, count)) * 95 / count
    betas = [random.uniform(*((0.08, 0.2) if k % 2 else (0.35, 0.7))) for k in range(count + 1)]
    truth = {f"b{k}": x for k, x in enumerate(betas)} | {f"t{k}": x for k, x in enumerate(times)}
    lines = [f"param {name} in 0 to {2 if name[0] == 'b' else 120}" for name in truth]
    lines.append(
        f"let beta = {''.join(f'b{k} if t < t{k} else ' for k in range(count))}b{count}",
    )
    law = "poisson(0.3*incidence(inf))" if size is None else "negbin(0.3*incidence(inf), k)"
    if size is not None:
        truth["k"] = size
        lines.append("param k")
    mean = -0.3 * np.diff(seir(betas, times)[0])
    return _case(random, [*lines, f"observe cases ~ {law}"], truth, mean, size)


def three_changes(random):
    return transmission(random, count=3)


def noisy_transmission(random):
    return transmission(random, size=20.0)


def reporting(random):
    """The share reported jumps, so the likelihood is flat between two rows."""
    truth = {"beta": random.uniform(0.35, 0.5), "T": random.uniform(20, 100)}
    truth |= {"r1": random.uniform(0.1, 0.3), "r2": random.uniform(0.4, 0.7), "k": 20.0}
    lines = [
        "param beta in 0 to 2, r1 in 0 to 1, r2 in 0 to 1, T, k",
        "output share = r1 if t < T else r2",
        "observe cases ~ negbin(share*I, k)",
    ]
    share = np.where(truth["T"] > DAYS, truth["r1"], truth["r2"])
    return _case(random, lines, truth, share * seir([truth["beta"]])[1][1:], truth["k"])


def arrival(random):
    """Infected people arrive at once, so the likelihood both slopes and jumps."""
    truth = {"beta": random.uniform(0.2, 0.28), "T": random.uniform(15, 80)}
    truth["size"] = random.uniform(100, 500)
    lines = ["param beta in 0 to 2, T, size", "at T: -> I : size", "observe cases ~ poisson(0.3*I)"]
    infected = seir([truth["beta"]] * 2, [truth["T"]], truth["size"])[1]
    return _case(random, lines, truth, 0.3 * infected[1:])


def saturated_testing(random):
    """Above a level of prevalence a smaller share is reported."""
    truth = {"beta": random.uniform(0.4, 0.6), "level": 10 ** random.uniform(2.5, 4.5)}
    truth |= {"r": random.uniform(0.05, 0.2), "k": 50.0}
    lines = [
        "param beta in 0 to 2, r in 0 to 1, level, k",
        "observe cases ~ negbin((0.4 if I < level else r)*I, k)",
    ]
    infected = seir([truth["beta"]])[1][1:]
    mean = np.where(infected < truth["level"], 0.4, truth["r"]) * infected
    return _case(random, lines, truth, mean, truth["k"])


_SPELLINGS = (
    ("T <= t < T + D", "D in 0 to 30", lambda first, length: (first, length)),
    ("T < t < D", "D in 0 to 120", lambda first, length: (first, first + length)),
    ("abs(t - T) < D", "D in 0 to 30", lambda first, length: (first + length / 2, length / 2)),
    ("t > T and t - T < D", "D", lambda first, length: (first, length)),
    ("T - D < t < T + D", "D in 0 to 30", lambda first, length: (first + length / 2, length / 2)),
)


def _window(random):
    """Two to six days, spelled in one of several ways by T and D."""
    condition, declared, values = _SPELLINGS[random.integers(len(_SPELLINGS))]
    first, length = random.uniform(25, 105), random.uniform(2, 6)
    truth = dict(zip("TD", values(first, length), strict=True))
    truth |= {"b": random.uniform(0.35, 0.5), "c": random.uniform(0.1, 0.5)}
    lines = [
        f"param b in 0 to 2, c in 0 to 1, T in 0 to 120, {declared}",
        f"let share = c if {condition} else 1",
    ]
    return lines, truth, (first, first + length)


def reporting_window(random):
    """Fewer cases are reported for a few days, so the likelihood is flat between rows."""
    lines, truth, (first, last) = _window(random)
    lines += ["param k", "let beta = b", "observe cases ~ negbin(0.3*share*incidence(inf), k)"]
    share = np.where((first < DAYS) & (last > DAYS), truth["c"], 1)
    mean = -0.3 * share * np.diff(seir([truth["b"]])[0])
    return _case(random, lines, truth | {"k": 20.0}, mean, 20.0)


def transmission_window(random):
    lines, truth, ends = _window(random)
    lines += ["let beta = b*share", "observe cases ~ poisson(0.3*incidence(inf))"]
    mean = -0.3 * np.diff(seir(truth["b"] * np.array([1, truth["c"], 1]), ends)[0])
    return _case(random, lines, truth, mean)


def smooth_pulse(random):
    """Transmission rises for a day or two. The model has no switch."""
    truth = {"b": random.uniform(0.3, 0.4), "a": random.uniform(0.2, 0.6)}
    truth |= {"T": random.uniform(20, 105), "w": random.uniform(0.5, 2)}
    lines = [
        "param b in 0 to 2, a in 0 to 5, T in 0 to 120, w in 0.2 to 20",
        "let beta = b + a*exp(-((t - T)/w)^2)",
        "observe cases ~ poisson(0.3*incidence(inf))",
    ]

    def beta(t):
        return truth["b"] + truth["a"] * np.exp(-(((t - truth["T"]) / truth["w"]) ** 2))

    return _case(random, lines, truth, -0.3 * np.diff(seir([beta] * 2, [truth["T"]])[0]))


# The slowest come last.
KINDS = transmission, reporting, arrival, saturated_testing, noisy_transmission, three_changes
WINDOWS = reporting_window, transmission_window, smooth_pulse
