"""Seeded, well-behaved random models that between them use most of the language."""

import random

PARAMETERS = ("a", "b", "c", "seeded")


def random_model(seed, switches=False):
    """The text of a model with the parameters in PARAMETERS, and with switches also `onset`."""
    rng = random.Random(seed)
    names = ["A", "B", "C", "D"][: rng.randint(2, 4)]
    size = rng.choice([0, 2, 3, 7])
    each = "[g]" if size else ""

    def number(low=0.2, high=0.9):
        return round(rng.uniform(low, high), 3)

    def state():
        return rng.choice(names) + each

    def parameter():
        return rng.choice(["a", "b", "c"])

    lines = ["time 0 to 10", f"compartment {', '.join(name + each for name in names)}"]
    lines += [f"param a = {number()}", f"param b = {number()}", f"param c = {number()}*a"]
    lines += [f"param seeded = {number(5, 20)}", f"init A{each} = 100 - seeded"]
    lines += [f"let total{each} = {' + '.join(name + each for name in names)}"]
    if size:
        matrix = [[number(0, 1) for _ in range(size)] for _ in range(size)]
        lines += [f"index g = 1 to {size}", f"param M[g, g] = {matrix}", "init B[g] = seeded/g"]
        lines += ["let force[g] = b*sum(M[g, h]*B[h]/total[h] for h in g)"]
        lines += [f"{(older := rng.choice(names))}[g] -> {older}[g+1] : 0.1*c*{older}[g]"]
    else:
        lines += ["init B = seeded", "let force = b*B/total"]

    hazards = [
        lambda: parameter(),
        lambda: f"{parameter()}*{state()}/total{each}",
        lambda: f"{parameter()}*exp(-{parameter()}*{state()}/100)",
        lambda: f"{parameter()}*(1 + 0.5*sin({parameter()}*t))",
        lambda: f"0.1*sqrt(1 + {parameter()}*{state()})",
        lambda: f"0.1*(1 + {state()}/50)^{parameter()}",
        lambda: f"0.1*log(2 + {state()})*tanh({parameter()})",
        lambda: f"{parameter()}/(1 + ({state()}/40)^2)",
    ]
    lines.append(f"infection: A{each} -> B{each} : force{each}*A{each}")
    for source in names[1:] + [rng.choice(names)]:
        target = rng.choice([name + each for name in names if name != source] + [""])
        lines.append(f"{source}{each} -> {target} : {rng.choice(hazards)()}*{source}{each}")
    lines.append(f"-> A{each} : a*total{each}/20")
    lines.append(f"output cases{each} = incidence(infection{each}, 2)")
    lines.append(f"output ever{each} = c*cumulative(infection{each})")

    if switches:
        lines.append(f"param onset = {number(2.1, 2.9)}")
        events = [
            f"A{each} -> B{each} : (a*A{each} if onset <= t < 2*onset + 0.05 else 0)",
            f"B{each} -> A{each} : b*B{each}*max(0, 1 - abs(t - onset))",
            f"A{each} -> : c*A{each}*(0.2 if mod(t, onset) < 1.05 else 0)",
            f"at onset + 3: A{each} -> B{each} : 0.5*b*A{each}",
            f"every onset from 0.55: B{each} -> A{each} : 0.3*B{each}",
            f"-> B{each} : (2*a if cumulative(infection{each}) > 0.4*seeded else 0)",
        ]
        lines += rng.sample(events, 3)
    return "\n".join(lines) + "\n"
