"""Small models that several tests of R0 share. Values are illustrative."""

import warnings

import compartmentc as cc

START = "init S = 990; init I = 10;"
RATES = "param beta = 0.3; param gamma = 0.1;"
SIR = START + RATES + "S -> I : beta*S*I/N; I -> R : gamma*I;"
VECTORS = (
    START + "param a = 0.2; param born = 500; param d = 0.2; let H = S + I; init X = 2500;"
    "S -> I : a*S*Y/H; I -> S : 0.05*I; -> X : born; X -> Y : a*X*I/H; X -> : d*X; Y -> : d*Y;"
)
BY_AGE = """
index age = child, adult
compartment S[age], I[age], R[age]
param C[age, age] = [[8, 3], [1, 3]]; param pop[age] = [1000, 3000]
param beta = 0.05; param gamma = 0.25
init I[adult] = 30; init S[age] = pop[age] - I[age]
let N[age] = S[age] + I[age] + R[age]
S[age] -> I[age] : beta*S[age]*sum(C[age, b]*I[b]/N[b] for b in age)
I[age] -> R[age] : gamma*I[age]
"""


def model_of(text):
    """Lines may also be separated by semicolons."""
    with warnings.catch_warnings(action="ignore"):
        return cc.parse(text.replace(";", "\n"))
