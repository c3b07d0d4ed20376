"""Models that use every feature, and the means to read printed equations back as models."""

import re

import numpy as np

from compartmentc.engine.evaluator import Evaluator
from compartmentc.engine.overrides import Slots
from compartmentc.language import bundled, load, parse

MODELS = {
    "functions": """
        compartment X, Y, Z
        variable A
        param a = 0.3, b = 1.7, h = 1.5, cap = 2, P = 7, w = 0.2
        param twice = 2*a
        let crowding = exp(-a*X/(X + Y))*sqrt(1 + Y^2)*log(2 + X*Y)
        let force = twice*crowding*(1 + sin(2*pi*t/P))/tanh(b + Z)
        init X = 10*a - Y, Y = b^2*exp(-twice)*(1 + a)/(h + cap), A = X*Y/(X + Y + cap)^2
        A' = Y^h - abs(A - 5)*X^0.5 - -cos(A)^2 + mod(X, cap)
        meet: 2 X + Y -> 3 Z : force*X^2*Y
        Z -> X : min(Z, cap, b*Y) + max(a, X)/b/(h*Z) if X > 0.1 and not t > 5 else w*Z
        Y -> : meet/(2 - (a - b)) + w*Y*2^-X
    """,
    "units": """
        time 0 to 10 unit day
        compartment S, I, R
        let N = S + I + R
        param beta = 0.3 unit 1/day, gamma = 1.4 unit 1/week, period = 2 unit week
        param waning = 1/period unit 1/year
        init S = 10, I = beta/gamma
        S -> I : beta*S*I/N
        I -> R : gamma*I
        R -> S : waning*R
    """,
    "strata": """
        index age = "0-4", "5-17", adult, "75+"
        index zone = north, south, east
        index k = 1, 2, 4, 8
        index dose = 0 to 5
        index even = 0, 2, 4, 6
        compartment S[age, zone], I[age, zone], W[k], V[dose], D, U[even], M[k, k]
        variable A[age]
        param r = 0.1, beta[zone] = [0.2, 0.3, 0.4], m = 0.05, gamma = 0.2
        param size[age] = [10, 20, 30, 40]
        let weight[age] = 1 + r
        let weight[adult] = r*D
        let prevalence = sum(I)/sum(S + I)
        init S[age, zone] = size[age] - I[age, zone]
        init I[adult, north] = m*gamma
        A[age]' = weight[age] - A[age]*prevalence
        A[adult]' = -r*A[adult]
        ageing: S[age, zone] -> S[age+1, zone] : r*S[age, zone]*weight[age+1]
        S[age, zone] -> I[age, zone] : beta[zone]*S[age, zone]*sum(
            I[b, zone] for b in age where b != age
        )
        I[age, i] -> I[age, j] : m*I[age, i]*beta[j] for i in zone for j in zone where i != j
        I[age, zone] -> D : gamma*I[age, zone] where age != adult
        -> S["0-4", north] : sum(ageing)*prevalence
        W[k] -> W[k+1] : k*r*W[k]
        V[dose] -> V[dose+2] : (dose + 1)*r*V[dose]*(V[dose-1] if dose > 0 else 1)
        V[dose] -> V[dose-1] : dose*V[dose] where dose <= 3
        U[even] -> U[even+1] : (even if even == 2 else 1)*sum(U[j] for j in even where j != even)
        M[i, j] -> M[i+1, j] : M[i, j]*(2 if i == j else 1) for i in k for j in k where i != 2
        2 V[5] -> V[0] : m*V[5]^2
    """,
    "stages": """
        index k = 1 to 6
        compartment E[k], S, I
        param sigma = 0.4, beta = 0.3
        S -> E[1] : beta*S*sum(E)
        E[k] -> E[k+1] : k*sigma*E[k]*(2 if k == 3 else 1)
        E[6] -> I : sigma*E[6]
    """,
}
NAMES = [*MODELS, *bundled.names()]
NAME = r"[^\W\d]\w*"
ELEMENT = rf"({NAME})(\[[^\]]*\])?"


def model(name):
    return parse(MODELS[name]) if name in MODELS else load(name)


def extended(name, lines):
    """The model with further statements."""
    text = model(name).text
    if name == "units":
        # Derivatives have units of their own, so the copy is converted by hand and declares none.
        text = re.sub(r"(?m)^ *param .*", "", text)
        text += "param beta = 0.3, gamma = 0.2, period = 14, waning = 1/period"
    return parse("\n".join([text, *lines]), folder=bundled.folder())


def section(text, title):
    return re.search(rf"(?ms)^{title}\n(.*?)(?=^\S|\Z)", text)[1]


def equations_in(text):
    """Each as its left side, its right side, and the `for` and `where` after it."""
    joined = re.sub(r"\n {4,}", " ", text)
    for left, right in re.findall(r"(?m)^  ((?:[^\s\[]|\[[^\]]*\])+) += (.*)$", joined):
        ends = (x.start() for x in re.finditer(" (for|where) ", right))
        end = next((k for k in ends if right[:k].count("(") == right[:k].count(")")), len(right))
        yield left, right[:end], right[end:]


def declared(pattern, quantities):
    for x in quantities:
        yield pattern.format(x.name) + f"[{', '.join(x.dimensions)}]" * bool(x.dimensions)


def random_state(spec, seed=0):
    values = np.random.default_rng(seed).uniform(0.5, 1.5, len(spec.state_names))
    return dict(zip(spec.state_names, values, strict=True))


def point(spec, params=None):
    return Evaluator(spec).at(Slots(spec).overrides(params), check=False)


def slopes(spec, state, params=None):
    """The rates of change by name, at t = 1.3 and at a state given by name."""
    values = np.array([state.get(name, 0.0) for name in spec.state_names])
    return dict(zip(spec.state_names, point(spec, params).dydt(1.3, values), strict=True))


def central_difference(function, step=1e-6):
    above, below = function(step), function(-step)
    return {name: (above[name] - below[name]) / (2 * step) for name in above}
