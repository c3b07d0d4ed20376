"""Random epidemic models whose R0 is known by construction, and many ways to write each down.

The disease-free state, F and V are put together in NumPy from the same draws as the text, and
share nothing with the compiler. Values are illustrative.
"""

import re
from dataclasses import dataclass

import numpy as np
from scipy.linalg import expm

DAYS = 120


@dataclass(frozen=True)
class Spelling:
    """None of these changes the model."""

    indexed: bool = False
    shuffled: bool = False
    renamed: bool = False
    net_flows: bool = False
    split_flows: bool = False
    # Counts are multiplied by `head`, and times divided by `days`.
    head: float = 1.0
    days: float = 1.0
    step: float = 1.0

    @classmethod
    def draw(cls, seed):
        random = np.random.default_rng([seed, 1])
        flags = random.random(5) < [0.3, 0.8, 0.8, 0.4, 0.25]
        return cls(*flags.tolist(), random.choice([1, 1, 1e-5]), random.choice([1, 1, 365]))


class RandomEpidemic:
    def __init__(self, seed):
        self.seed, random = seed, np.random.default_rng(seed)

        def pick(*options):
            return options[random.integers(len(options))]

        def rates(low, high, *shape):
            return np.exp(random.uniform(np.log(low), np.log(high), shape or n))

        self.n = n = pick(1, 2, 2, 3, 4)
        self.demography = pick("closed", "constant births", "balanced", "growing", "shrinking")
        is_open = self.demography != "closed"
        self.links = (
            pick("none", "movement", "ageing" if is_open else "movement") if n > 1 else "none"
        )
        self.immunity = pick("none", "lasting", "waning")
        self.vaccination = pick("none", "none", "continuous", "at birth" if is_open else "before")
        self.route = pick("direct", "direct", "direct", "vectors", "water")
        self.mixing = pick("by group", "overall", "density")
        self.is_leaky = self.vaccination != "none" and pick(False, True)
        self.stages = ["E"] * pick(0, 1) + ["I"] + ["A"] * pick(0, 0, 1) + ["T"] * pick(0, 0, 1)
        self.has_births_infected = is_open and self.route == "direct" and pick(0, 0, 0, 1)

        self.pop = rates(1e3, 1e5).round()
        contacts = rates(0.02, 0.4, n, n) * (np.eye(n) + (random.random((n, n)) < pick(0, 0.5, 1)))
        self.rates = {
            "C": contacts,
            "onset": rates(0.1, 0.5),
            "recovery": rates(0.05, 0.3),
            "treat": rates(0.02, 0.2),
            "fail": rates(0.02, 0.2),
            "wane": rates(0.002, 0.05),
            "jab": rates(0.002, 0.05),
            "lapse": rates(0.002, 0.05),
            "mu": rates(0.001, 0.01)
            if self.demography == "constant births"
            else rates(0.001, 0.01, 1).repeat(n),
            "move": rates(0.005, 0.1, n, n) * (1 - np.eye(n)),
            "shed": rates(0.1, 1),
            "decay": rates(0.05, 0.3),
            "bite": rates(0.1, 0.4),
        }
        growth = {"growing": rates(1.1, 2, 1), "shrinking": rates(0.5, 0.9, 1)}
        self.rates["birth"] = self.rates["mu"] * growth.get(self.demography, 1)
        if self.links == "ageing":
            self.rates["move"] *= np.eye(n, k=1)
        self.rates["move"] *= self.links != "none"
        self.shares = {
            name: random.uniform(0.1, 0.9, n)
            for name in ("silent", "weak", "leak", "cover", "mother")
        }
        self.seeds = np.where(np.arange(n) == random.integers(n), 10.0, 0.0)
        self.mosquitoes = (self.pop * rates(0.5, 5)).round()

    # --- The answer ---

    def disease_free(self):
        """The unvaccinated and the vaccinated of each group."""
        n, rate, cover = self.n, self.rates, self.shares["cover"]
        moving = rate["move"].T - np.diag(rate["move"].sum(axis=1))
        change = np.kron(np.eye(2), moving - np.diag(rate["mu"]) * (self.demography != "closed"))
        if self.vaccination == "continuous":
            jab, lapse = np.diag(rate["jab"]), np.diag(rate["lapse"])
            change += np.block([[-jab, lapse], [jab, -lapse]])
        at_birth = cover * (self.vaccination == "at birth")
        newborn = np.vstack([np.diag(1 - at_birth), np.diag(at_birth)]) @ self._birthplaces()
        before = cover * (self.vaccination == "before") * self.pop
        start = np.r_[self.pop - before, before]

        if self.demography == "constant births":
            return np.linalg.solve(-change, newborn @ (rate["birth"] * self.pop)).reshape(2, n)
        if self.demography != "closed":
            change += newborn @ np.tile(np.diag(rate["birth"]), 2)
            change -= (rate["birth"] - rate["mu"])[0] * np.eye(2 * n)
        return (expm(1e5 * change) @ start).reshape(2, n)

    def _birthplaces(self):
        """The group of the child, in a column for each group of the mother."""
        return (
            np.outer(np.eye(self.n)[0], np.ones(self.n))
            if self.links == "ageing"
            else np.eye(self.n)
        )

    def r0(self):
        n, rate, share = self.n, self.rates, self.shares
        unvaccinated, vaccinated = self.disease_free()
        people = unvaccinated + vaccinated
        at_risk = unvaccinated + share["leak"] * self.is_leaky * vaccinated
        per = {"by group": people, "overall": people.sum(), "density": self.pop}[
            self.mixing
        ] * np.ones(n)

        names = [*self.stages, *{"vectors": "Y", "water": "W"}.get(self.route, "")]
        at = {name: slice(k * n, (k + 1) * n) for k, name in enumerate(names)}
        new, exits = np.zeros((2, n * len(names), n * len(names)))
        for source, target, speed, weight in self._progress():
            per_head = np.diag(rate[speed] * (weight(share) if weight else 1))
            exits[at[source], at[source]] += per_head
            if target in at:
                exits[at[target], at[source]] -= per_head
        for stage in self.stages:
            deaths = rate["mu"] * (self.demography != "closed")
            exits[at[stage], at[stage]] += (
                np.diag(deaths + rate["move"].sum(axis=1)) - rate["move"].T
            )

        first = at[self.stages[0]]
        for stage in set(self.stages) - {"E"}:
            weight = np.ones(n) if stage == "I" else share["weak"]
            if self.route == "direct":
                new[first, at[stage]] += at_risk[:, None] * rate["C"] * weight / per
            elif self.route == "vectors":
                new[at["Y"], at[stage]] += np.diag(rate["bite"] * self.mosquitoes * weight / per)
            else:
                exits[at["W"], at[stage]] -= np.diag(rate["shed"] * weight)
        if self.route != "direct":
            new[first, at[names[-1]]] += at_risk[:, None] * rate["C"] / per
            exits[at[names[-1]], at[names[-1]]] += np.diag(rate["decay"])
        if self.has_births_infected:
            new[first, at["I"]] += self._birthplaces() * rate["birth"] * share["mother"]
        return abs(np.linalg.eigvals(new @ np.linalg.inv(exits))).max()

    def _progress(self):
        """Source, target, rate and share of each move that the infected make within a group."""
        after = "S" if self.immunity == "none" else "R"
        moves = [(stage, after, "recovery", None) for stage in self.stages if stage != "E"]
        if "E" in self.stages and "A" in self.stages:
            moves.append(("E", "I", "onset", lambda share: 1 - share["silent"]))
            moves.append(("E", "A", "onset", lambda share: share["silent"]))
        elif "E" in self.stages or "A" in self.stages:
            moves.append((*(("E", "I") if "E" in self.stages else ("I", "A")), "onset", None))
        if "T" in self.stages:
            moves += [("I", "T", "treat", None), ("T", "I", "fail", None)]
        return moves

    # --- The text ---

    def hosts(self):
        return [
            "S",
            *self.stages,
            *["R"] * (self.immunity != "none"),
            *["V"] * (self.vaccination != "none"),
        ]

    def _flows(self, g, others, total):
        """Those of the group g. `total` writes a sum over the groups, and `others` names them."""
        first, hosts = f"{self.stages[0]}[{g}]", self.hosts()

        def per(h):
            return {"by group": f"P[{h}]", "overall": "everyone", "density": f"pop[{h}]"}[
                self.mixing
            ]

        def infectious(h):
            weak = [f"weak[{h}]*{stage}[{h}]" for stage in self.stages if stage in "AT"]
            return f"({' + '.join([f'I[{h}]', *weak])})"

        def driver(h):
            return {"direct": infectious(h), "vectors": f"Y[{h}]", "water": f"W[{h}]"}[self.route]

        force = total(lambda h: f"C[{g},{h}]*{driver(h)}/{per(h)}")
        yield f"S[{g}]", first, f"S[{g}]*{force}"
        if self.is_leaky:
            yield f"V[{g}]", first, f"leak[{g}]*V[{g}]*{force}"
        for source, target, speed, weight in self._progress():
            share = (
                "" if not weight else f"silent[{g}]*" if target == "A" else f"(1 - silent[{g}])*"
            )
            yield f"{source}[{g}]", f"{target}[{g}]", f"{share}{speed}[{g}]*{source}[{g}]"
        if self.immunity == "waning":
            yield f"R[{g}]", f"S[{g}]", f"wane[{g}]*R[{g}]"
        if self.vaccination == "continuous":
            yield f"S[{g}]", f"V[{g}]", f"jab[{g}]*S[{g}]"
            yield f"V[{g}]", f"S[{g}]", f"lapse[{g}]*V[{g}]"
        for h in others if self.links != "none" else ():
            for x in hosts:
                yield f"{x}[{g}]", f"{x}[{h}]", f"move[{g},{h}]*{x}[{g}]"

        if self.route == "vectors":
            yield "", f"X[{g}]", f"decay[{g}]*mosquitoes[{g}]"
            yield f"X[{g}]", f"Y[{g}]", f"bite[{g}]*X[{g}]*{infectious(g)}/{per(g)}"
            yield from ((f"{x}[{g}]", "", f"decay[{g}]*{x}[{g}]") for x in "XY")
        if self.route == "water":
            yield "", f"W[{g}]", f"shed[{g}]*{infectious(g)}"
            yield f"W[{g}]", "", f"decay[{g}]*W[{g}]"
        if self.demography == "closed":
            return

        yield from ((f"{x}[{g}]", "", f"mu[{g}]*{x}[{g}]") for x in hosts)
        mothers = "pop" if self.demography == "constant births" else "P"
        ill = " - mother[{0}]*I[{0}]" * (self.has_births_infected and mothers == "P")
        births = total(lambda h: f"home[{g},{h}]*birth[{h}]*({mothers}[{h}]{ill.format(h)})")
        if self.vaccination == "at birth":
            yield "", f"V[{g}]", f"cover[{g}]*{births}"
            births = f"(1 - cover[{g}])*{births}"
        yield "", f"S[{g}]", births
        if self.has_births_infected:
            yield "", first, total(lambda h: f"home[{g},{h}]*birth[{h}]*mother[{h}]*I[{h}]")

    def text(self, spelling=Spelling()):  # noqa: B008
        """Its output `cases` and its parameter `scale` on all contacts keep their names."""
        random, n = np.random.default_rng([self.seed, 2]), self.n
        groups = ["g"] if spelling.indexed else [f"g{k}" for k in range(n)]

        def total(term):
            if spelling.indexed:
                return f"sum({term('h')} for h in g)"
            return f"({' + '.join(map(term, groups))})"

        flows = []
        for g in groups:
            flows += self._flows(
                g, ["h"] if spelling.indexed else [h for h in groups if h != g], total
            )
        flows = [(a, b, rate.replace("C[", "scale*C[")) for a, b, rate in flows]
        if spelling.split_flows:
            flows = _split(flows, random)
        if spelling.net_flows:
            flows = _netted(flows, random)
        lines = [
            f"{a} -> {b} : {rate}" + " for h in g where h != g" * ("[h]" in a + b)
            for a, b, rate in flows
        ]

        head = spelling.head
        before = self.shares["cover"] * self.pop * (self.vaccination == "before")
        values = {name: x * spelling.days for name, x in self.rates.items()} | self.shares
        values |= {"pop": self.pop * head, "mosquitoes": self.mosquitoes * head}
        values |= {"home": self._birthplaces(), "seeds": self.seeds * head, "before": before * head}
        for g in groups:
            lines += [
                f"init S[{g}] = pop[{g}] - seeds[{g}] - before[{g}]",
                f"init I[{g}] = seeds[{g}]",
            ]
            if self.vaccination == "before":
                lines += [f"init V[{g}] = before[{g}]"]
            lines += [f"init X[{g}] = mosquitoes[{g}]"] * (self.route == "vectors")
            lines += [f"let P[{g}] = {' + '.join(f'{x}[{g}]' for x in self.hosts())}"]
        lines += [f"let everyone = {total(lambda h: f'P[{h}]')}"]
        lines += [f"output cases = {total(lambda h: f'I[{h}]')}", "measure most = peak(cases)"]
        lines += _parameters(values, "\n".join(lines), spelling.indexed)
        lines += ["param scale = 1 in 0 to 1000"]
        lines += [f"time 0 to {DAYS / spelling.days} step {spelling.step / spelling.days}"]
        states = [*self.hosts(), *{"vectors": "XY", "water": "W"}.get(self.route, "")]
        lines += [f"compartment {x}[{g}]" for x in states for g in groups]
        if spelling.indexed:
            lines += [f"index g = {', '.join(f'g{k}' for k in range(n))}"]
        if spelling.shuffled:
            random.shuffle(lines)

        text = "\n".join(lines)
        if not spelling.indexed:
            text = re.sub(r"\[([g\d,]+)\]", lambda found: "_" + found[1].replace(",", "_"), text)
        if spelling.renamed:
            # Each compartment gets a name that suggests another.
            names = dict(zip("SEIATRVXYW", random.permutation(list("SEIATRVXYW")), strict=True))
            text = re.sub(r"\b[SEIATRVXYW](?=[\[_])", lambda found: names[found[0]], text)
        return text + "\n"


def _parameters(values, text, indexed):
    for name, array in values.items():
        if not re.search(rf"\b{name}\[", text):
            continue
        if indexed:
            yield f"param {name}[{','.join('g' * array.ndim)}] = {array.tolist()}"
            continue
        for at, value in np.ndenumerate(array):
            if (element := f"{name}[{','.join(f'g{k}' for k in at)}]") in text:
                yield f"param {element} = {float(value)!r}"


def _split(flows, random):
    parts = ([0.25, 0.75] if random.random() < 0.5 else [1] for _ in flows)
    return [
        (a, b, rate if share == 1 else f"{share}*{rate}")
        for (a, b, rate), shares in zip(flows, parts, strict=True)
        for share in shares
    ]


def _netted(flows, random):
    """Flows between the same two compartments become one, which points either way."""
    net = {}
    for k in random.permutation(len(flows)):
        source, target, rate = flows[k]
        if (target, source) in net:
            net[target, source] += f" - {rate}"
        else:
            net[source, target] = " + ".join(filter(None, [net.get((source, target)), rate]))
    return [(*ends, rate) for ends, rate in net.items()]
