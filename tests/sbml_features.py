"""Models that use each part of the language which SBML can hold."""

import compartmentc as cc

FEATURES = {
    "strata": """
        time 5 to 25 unit day
        index age = 1 to 3
        compartment S[age], I[age], I_1
        param rate = 2 unit 1/week
        let N[age] = S[age] + I[age]
        init S[age] = 100*age
        init S[2] = 0
        init I[1] = 5
        hit: S[age] -> I[age] : 0.4*S[age]*sum(I[b]/N[b] for b in age where b != 3)
        old: I[age] -> I[age+1] : 0.1*I[age] where age > 1 or age == 1
        2 I[3] -> I_1 : rate*I[3]*t/100
        output moved = cumulative(sum(old)) + cumulative(hit[1])
    """,
    "functions": """
        time 0 to 10
        variable β, time, pi
        init time = -2
        β' = min(t, 3, 4) - max(time, 0) + abs(time) + mod(t, 3) + floor(t/4) + ceil(t/3) + (t > 2)
        time' = sin(t) + cos(t)*tanh(t) + log(1 + t)/sqrt(2 + t^2) - exp(-t)
        pi' = factorial(3) if 1 < t <= 4 and not t > 3 else -1
        -> A : 1
    """,
    "series": """
        time 0 to 10
        input up = series("m.csv", "level", linear)
        input flat = series("m.csv", "level", step)
        -> A : up
        -> B : flat
    """,
    "single": """
        time 1 to 10
        init S = 100
        S -> I : 0.1*S
        at 0: S -> V : 50
        at 1: S -> V : 10
        at 4.5: S -> V : 0.5*S
        at 4.5: S -> W : 0.25*S
    """,
    "recurring": """
        time 0 to 10
        param when = 4.5
        init S = 100
        S -> I : 0.1*S*S/(S + W)
        at when: S -> V : 0.5*S
        every 2 from -1.5: S -> W : 0.25*S
    """,
}


def feature(name, folder):
    (folder / "m.csv").write_text("t,level\n2,1\n4,5\n7,2\n")
    return cc.parse(FEATURES[name], folder=folder)


def own_run(model):
    return model.simulate(until=400) if "to inf" in model.text else model.simulate()
