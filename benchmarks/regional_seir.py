"""SEIR over 16 ages and any number of regions, with dense mixing, for us and for the peers."""

from typing import Any

import numpy as np

AGES, TIMES, BETA = 16, np.arange(366.0), 0.08


def model_text(regions: int, onset: str = "0.25") -> str:
    return f"""
    time 0 to 365
    index age = 1 to {AGES}
    index region = 1 to {regions}
    compartment S[age, region], E[age, region], I[age, region], R[age, region]
    param beta = {BETA}
    let C[a, b] = 2*exp(-abs(a - b)/3) for a in age for b in age
    let near[r, q] = 1/(1 + abs(r - q))^3 for r in region for q in region
    let M[r, q] = near[r, q]/sum(near[r, k] for k in region) for r in region for q in region
    let N[age, region] = S[age, region] + E[age, region] + I[age, region] + R[age, region]
    let share[age, region] = I[age, region]/N[age, region]
    let met[age, region] = sum(M[region, q]*share[age, q] for q in region)
    let force[age, region] = beta*sum(C[age, b]*met[b, region] for b in age)
    init S[age, region] = 10000
    init I[age, 1] = 10
    S[age, region] -> E[age, region] : force[age, region]*S[age, region]
    E[age, region] -> I[age, region] : {onset}*E[age, region]
    I[age, region] -> R[age, region] : 0.2*I[age, region]
    """


class ByHand:
    def __init__(self, regions: int) -> None:
        self.shape = (4, AGES, regions)
        self.contacts = 2 * np.exp(-_distances(AGES) / 3)
        near = 1 / (1 + _distances(regions)) ** 3
        self.mixing = near / near.sum(axis=1, keepdims=True)
        start = np.zeros(self.shape)
        start[0], start[2, :, 0] = 10_000, 10
        self.start = start.ravel()

    def slopes(self, xp: Any, y: Any, p: Any) -> Any:
        s, e, i, r = y.reshape(self.shape)
        infection = p[0] * (self.contacts @ (i / (s + e + i + r) @ self.mixing.T)) * s
        onset, recovery = 0.25 * e, 0.2 * i
        return xp.concatenate([-infection, infection - onset, onset - recovery, recovery]).ravel()

    @property
    def names(self) -> list[str]:
        return [f"{'SEIR'[state]}_{a}_{r}" for state, a, r in np.ndindex(self.shape)]

    def antimony(self) -> str:
        lines = [f"beta = {BETA}"]
        lines += [f"species {x} = {value}" for x, value in zip(self.names, self.start, strict=True)]
        for a, r in np.ndindex(self.shape[1:]):
            s, e, i, done = (f"{state}_{a}_{r}" for state in "SEIR")
            met = " + ".join(f"{m}*share_{a}_{q}" for q, m in enumerate(self.mixing[r]))
            force = " + ".join(f"{c}*met_{b}_{r}" for b, c in enumerate(self.contacts[a]))
            lines += [
                f"share_{a}_{r} := {i}/({s} + {e} + {i} + {done})",
                f"met_{a}_{r} := {met}",
                f"{s} -> {e}; beta*({force})*{s}",
                f"{e} -> {i}; 0.25*{e}",
                f"{i} -> {done}; 0.2*{i}",
            ]
        return "\n".join(lines)


def _distances(count: int) -> np.ndarray:
    return np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
