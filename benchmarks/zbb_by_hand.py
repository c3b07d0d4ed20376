"""The bundled `zbb` model as array code, for the peers. The last state counts infections."""

from typing import Any

import numpy as np

_VARIED = {
    "mu": 1 / 27,
    "alpha": 0.4,
    "theta": 0.1,
    "phi_quit": 0.01,
    "phi_drop": 0.315,
    "phi_grad": 0.035,
    "ce": 0.9,
    "tau_I[hiv]": 0.005,
    "tau_S[hiv]": 0.03,
    "tau_S[aids]": 0.06,
}
NAMES, VALUES = list(_VARIED), np.array(list(_VARIED.values()))

X0 = np.array([[12750.0, 7650, 850], [2250, 1350, 150], [970000, 4500, 500]])
START, SIZE = np.append(X0, 0), X0.sum(axis=1)
DELTA = np.array([0.03, 0.012, 0.0015])
SHARED_INJECTIONS = np.array([200 * 0.2, 40 * 0.06, 0])
INJECTING_PARTNERS = np.array([0.5, 0.5, 0])
_CONDOM_USE = np.array([0.25, 0.3, 0.3])
# By risk and group.
PARTNERS = np.array([3.5, 3.5, 1.2]) * np.array([1 - _CONDOM_USE, _CONDOM_USE])


def slopes(xp: Any, y: Any, p: Any) -> Any:
    mu, alpha, theta, quitting, dropout, graduation = p[:6]
    x = y[:9].reshape(3, 3)
    n = x.sum(axis=1)
    infection = _force(xp, x, n, p) * x[:, 0]

    leaving = mu + DELTA
    entry = (mu + DELTA @ SIZE / SIZE.sum()) * n.sum()
    starting = (SIZE[0] * (quitting + leaving[0]) + SIZE[1] * (graduation + leaving[1])) / SIZE[2]
    admission = ((dropout + graduation + leaving[1]) * n[1] + alpha * x[1, 2]) / n[0]
    between = xp.stack(
        [
            starting * x[2] - (quitting + admission) * x[0] + dropout * x[1],
            admission * x[0] - (dropout + graduation) * x[1],
            quitting * x[0] + graduation * x[1] - starting * x[2],
        ]
    )
    within = xp.stack(
        [
            entry * np.array([0, 0, 1]) - infection,
            infection - theta * x[:, 1],
            theta * x[:, 1] - alpha * x[:, 2],
        ],
        axis=1,
    )
    return xp.append(between + within - leaving[:, None] * x, infection.sum())


def _force(xp: Any, x: Any, n: Any, p: Any) -> Any:
    efficacy, needle_hiv, sex_hiv, sex_aids = p[6:]
    needles = (needle_hiv * x[:, 1] + 0.005 * x[:, 2]) @ SHARED_INJECTIONS / (n @ SHARED_INJECTIONS)

    g, offered, risky = (
        INJECTING_PARTNERS,
        PARTNERS * n,
        PARTNERS * (sex_hiv * x[:, 1] + sex_aids * x[:, 2]),
    )
    from_others = risky[:, 2] / offered[:, 2]
    crossing, risky_crossing = offered[:, :2] @ (1 - g[:2]), risky[:, :2] @ (1 - g[:2])
    of_injectors = 0.5 * (risky @ g) / (offered @ g) + 0.5 * from_others
    of_others = (risky_crossing - crossing * from_others) / offered[:, 2] + from_others
    sex = PARTNERS * xp.stack([of_injectors, of_injectors, of_others], axis=1)
    return SHARED_INJECTIONS * needles + sex[0] + (1 - efficacy) * sex[1]
