"""A model of each kind, with its known R0. Values are illustrative."""

VALUES = {
    "beta": 0.9,
    "beta2": 0.7,
    "gamma": 0.25,
    "gamma2": 0.11,
    "sigma": 0.4,
    "mu": 0.02,
    "p": 0.3,
    "eta": 0.6,
    "w": 0.05,
    "v": 0.07,
    "r": 0.13,
    "b": 40.0,
    "xi": 3.0,
    "d": 0.5,
    "K": 5000.0,
    "imported": 1e-4,
}
START = "init S = 990; init I = 10;"
INFECTION = "S -> I : beta*S*I/N;"
SIR = INFECTION + "I -> R : gamma*I;"


def deaths(*compartments):
    return "".join(f"{name} -> : mu*{name};" for name in compartments)


# The flows, the infected compartments, and R0.
MODELS = {
    "waning": (SIR + "R -> S : w*R", "I", "beta/gamma"),
    "immune at the start": (SIR + "init R = 4000", "I", "beta/gamma"),
    "mass action": ("S -> I : beta*S*I; I -> R : gamma*I", "I", "1000*beta/gamma"),
    "two for one": ("S + I -> 2 I : beta*S*I/N; I -> R : gamma*I", "I", "beta/gamma"),
    "catalyst": (
        "S + I -> E + I : beta*S*I/N; E -> I : sigma*E; I -> R : gamma*I",
        "E I",
        "beta/gamma",
    ),
    "terms of an ODE": (
        "S -> : beta*S*I/N; -> I : beta*S*I/N; I -> R : gamma*I",
        "I",
        "beta/gamma",
    ),
    "latent": (
        "-> S : mu*N; S -> E : beta*S*I/N; E -> I : sigma*E; I -> R : gamma*I;" + deaths(*"SEIR"),
        "E I",
        "beta*sigma/((sigma + mu)*(gamma + mu))",
    ),
    "asymptomatic": (
        "S -> E : beta*S*(I + eta*A)/N; E -> I : (1 - p)*sigma*E; E -> A : p*sigma*E;"
        "I -> R : gamma*I; A -> R : gamma2*A",
        "E I A",
        "beta*((1 - p)/gamma + eta*p/gamma2)",
    ),
    "split at infection": (
        "S -> I : (1 - p)*beta*S*(I + eta*A)/N; S -> A : p*beta*S*(I + eta*A)/N;"
        "I -> R : gamma*I; A -> R : gamma2*A",
        "I A",
        "beta*((1 - p)/gamma + eta*p/gamma2)",
    ),
    # Van den Driessche and Watmough (2002), section 4.1.
    "treatment failure": (
        "-> S : b; S -> E : beta*S*I/N; T -> E : beta2*T*I/N; E -> I : sigma*E; E -> T : r*E;"
        "I -> E : p*gamma*I; I -> T : (1 - p)*gamma*I;" + deaths(*"SEIT"),
        "E I",
        "beta*sigma/((mu + sigma + r)*(mu + gamma) - sigma*p*gamma)",
    ),
    "staged progression": (
        "-> S : b; S -> I : S*(beta*I + beta2*J)/N; I -> J : sigma*I; J -> A : gamma*J;"
        + deaths(*"SIJA"),
        "I J",
        "beta/(sigma + mu) + beta2*sigma/((sigma + mu)*(gamma + mu))",
    ),
    "relapse": (
        SIR + "-> S : b; R -> I : r*R;" + deaths(*"SIR"),
        "I R",
        "beta*(r + mu)/(mu*(gamma + r + mu))",
    ),
    "relapse and reinfection": (
        SIR + "-> S : b; R -> I : r*R; R -> I : eta*beta*R*I/N; init R = 5000;" + deaths(*"SIR"),
        "I R",
        "beta*(r + mu)/(mu*(gamma + r + mu))",
    ),
    "reinfection of the latent": (
        "-> S : b; S -> E : beta*S*I/N; E -> I : sigma*E + p*beta*E*I/N;" + deaths(*"SEI"),
        "E I",
        "beta*sigma/((sigma + mu)*mu)",
    ),
    "partial immunity": (SIR + "R -> I : eta*beta*R*I/N; init R = 3000", "I", "beta/gamma"),
    "vaccination at birth": (
        SIR + "-> S : (1 - p)*mu*N; -> R : p*mu*N;" + deaths(*"SIR"),
        "I",
        "(1 - p)*beta/(gamma + mu)",
    ),
    "vaccination that wanes": (SIR + "S -> V : v*S; V -> S : w*V", "I", "beta*w/(gamma*(v + w))"),
    "leaky vaccine": (
        SIR + "-> S : b; S -> V : v*S; V -> I : eta*beta*V*I/N;" + deaths(*"SVIR"),
        "I",
        "beta*(mu + eta*v)/((gamma + mu)*(mu + v))",
    ),
    "vaccinated beforehand": (
        SIR + "R -> S : w*R; V -> I : eta*beta*V*I/N; init V = 1000",
        "I",
        "beta*(1 + eta)/(2*gamma)",
    ),
    "vaccination of everyone": (SIR + "S -> V : v*S", "I", "beta/gamma"),
    "uptake that follows prevalence": (
        SIR + "S -> V : v*S*(1 + xi*I/N); V -> S : w*V; V -> I : eta*beta*V*I/N",
        "I",
        "beta*(w + eta*v)/(gamma*(v + w))",
    ),
    "isolation": (SIR + "I -> Q : w*I; Q -> R : gamma*Q", "I", "beta/(gamma + w)"),
    "leaky isolation": (
        "S -> I : beta*S*(I + eta*Q)/N; I -> R : gamma*I; I -> Q : w*I; Q -> R : gamma2*Q",
        "I Q",
        "beta*(1 + eta*w/gamma2)/(gamma + w)",
    ),
    "quarantine of the healthy": (SIR + "S -> Q : p*S*I/N; Q -> S : w*Q", "I", "beta/gamma"),
    "caution": ("S -> I : beta*exp(-xi*I/N)*S*I/N; I -> R : gamma*I", "I", "beta/gamma"),
    "saturated treatment": (INFECTION + "I -> S : gamma*I/(1 + xi*I/N)", "I", "beta/gamma"),
    "limited beds": (SIR + "I -> R : min(r*I, b)", "I", "beta/(gamma + r)"),
    "overload": (
        "S -> E : beta*S*I/N; E -> I : sigma*E; I -> H : gamma*I; I -> D : mu*I*(1 + xi*H/N)",
        "E I",
        "beta/(gamma + mu)",
    ),
    "guarded": ("S -> I : beta*S*I/N if I > 0 else 0; I -> R : gamma*I", "I", "beta/gamma"),
    "logistic hosts": (
        "-> S : r*S*(1 - S/K); S -> I : beta*S*I; I -> : gamma*I",
        "I",
        "beta*K/gamma",
    ),
    "deaths are counted": (
        "-> S : b; S -> I : beta*S*I; S -> D : mu*S; I -> D : gamma*I",
        "I",
        "beta*b/(mu*gamma)",
    ),
    "cases are counted": (SIR + "-> C : beta*S*I/N", "I", "beta/gamma"),
    "imports in the force": (
        "-> S : b; S -> I : (beta*I + imported)*S; I -> R : gamma*I; R -> S : w*R;"
        "R -> I : eta*(beta*I + imported)*R;" + deaths(*"SIR"),
        "I",
        "beta*b/(mu*(gamma + mu))",
    ),
    "imports on their own": (SIR + "S -> I : imported*S; R -> S : w*R", "I", "beta/gamma"),
    "index cases": (
        "S -> I : beta*S*(I + X)/(S + I + R); I -> R : gamma*I; X -> R : gamma*X; init X = 5",
        "I X",
        "beta/gamma",
    ),
    "vertical": (
        SIR + "-> S : mu*(N - p*I); -> I : mu*p*I;" + deaths(*"SIR"),
        "I",
        "(beta + p*mu)/(gamma + mu)",
    ),
    "vectors": (
        "let H = S + I; S -> I : beta*S*Y/H; I -> S : gamma*I;"
        "-> X : b; X -> Y : beta2*X*I/H; X -> : d*X; Y -> : d*Y",
        "I Y",
        "sqrt(beta*beta2*b/(1000*gamma*d^2))",
    ),
    "vectors and two hosts": (
        "S -> I : beta*S*Y; I -> R : gamma*I; U -> J : eta*U*Y; J -> U : gamma2*J; init U = 50;"
        "-> X : b; X -> Y : beta2*X*(I + J); X -> : d*X; Y -> : d*Y",
        "I J Y",
        "sqrt(beta2*b/d^2*(1000*beta/gamma + 50*eta/gamma2))",
    ),
    # Tien and Earn (2010).
    "water": (
        "S -> I : S*(beta*I + beta2*W); I -> R : gamma*I; -> W : xi*I; W -> : d*W; init W = 7",
        "I W",
        "1000*(beta + beta2*xi/d)/gamma",
    ),
    "water as a variable": (
        "variable W; W' = xi*I - d*W; init W = 7; S -> I : beta*S*W/(K + W); I -> R : gamma*I",
        "I W",
        "1000*beta*xi/(K*d*gamma)",
    ),
    "water in which it grows": (
        "S -> I : beta*S*W; I -> R : gamma*I; I -> I + W : xi*I; -> W : r*W; W -> : d*W",
        "I W",
        "1000*beta*xi/((d - r)*gamma)",
    ),
    "virus taken up by cells": (
        "S + V -> I : beta*S*V; I -> : gamma*I; -> V : xi*I; V -> : d*V",
        "I V",
        "1000*beta*xi/(gamma*(d + 1000*beta))",
    ),
    # Van den Driessche and Watmough (2002), section 4.4.
    "superinfection": (
        "-> S : b; S -> I : beta*S*I; S -> J : beta2*S*J; J -> I : v*I*J;"
        "I -> S : gamma*I; J -> S : gamma2*J;" + deaths(*"SIJ"),
        "I J",
        "b/mu*max(beta/(mu + gamma), beta2/(mu + gamma2))",
    ),
    "cross-immunity": (
        "S -> I : beta*S*(I + I2)/N; S -> J : beta2*S*(J + J2)/N; I -> A : gamma*I;"
        "J -> B : gamma2*J; A -> J2 : eta*beta2*A*(J + J2)/N; B -> I2 : eta*beta*B*(I + I2)/N;"
        "I2 -> R : gamma*I2; J2 -> R : gamma2*J2",
        "I J I2 J2",
        "max(beta/gamma, beta2/gamma2)",
    ),
    "tracing": (
        "catch:" + SIR + "trace: I -> Q : p*beta*S*I/N; infections catch, trace",
        "I",
        "(1 - p)*beta/gamma",
    ),
    "a later switch": (
        "S -> I : beta*(1 - p if t > b else 1)*S*I/N; I -> R : gamma*I",
        "I",
        "beta/gamma",
    ),
    "seasons": (
        "time 0 to 365; S -> I : beta*(1 + p*cos(2*pi*t/365))*S*I/N; I -> R : gamma*I",
        "I",
        "beta*(1 + p)/gamma",
    ),
}
