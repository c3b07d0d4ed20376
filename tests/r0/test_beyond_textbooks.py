"""Models one step past the textbook. Right values are closed forms, or worked out in NumPy."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq

import compartmentc as cc
from compartmentc.standalone.next_generation import NextGeneration
from tests.r0_models import RATES, SIR, START, model_of

CASES = Path(__file__).parent.parent / "cases" / "r0"
DEATHS = "".join(f"{x} -> : mu*{x};" for x in "SVIR")


@pytest.fixture(autouse=True)
def no_warnings():
    with warnings.catch_warnings(action="ignore", category=cc.CompartmentcWarning):
        yield


def case(name):
    return cc.load(CASES / f"{name}.cm")


def codes_of(result):
    return [each.code for each in result.warnings]


def refusal_of(model):
    with pytest.raises(cc.InputError) as caught:
        model.r0()
    return caught.value


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "value", "codes"),
    [
        ("two_ages_sis", 0.5 / 0.12, []),
        ("hospital_and_community", 1.583451, []),
        ("growing_population", 104 * 0.2 / 26.02, []),
        ("counter_in_n", 0.5 * 0.1 / 0.11, ["W726"]),
        ("net_flow", 1.25, []),
        ("net_births", (0.3 + 0.025) / 0.15, []),
        ("start_vaccinated", 1.8, ["W727"]),
        ("lockdown_flag", 2.5, ["W729"]),
    ],
)
def test_r0(name, value, codes):
    result = case(name).r0()
    assert result.value == pytest.approx(value, rel=1e-6)
    assert codes_of(result) == codes


@pytest.mark.slow
def test_a_group_that_is_infected_only_through_ageing_counts_everywhere():
    model = case("two_ages_sis")
    for state in model.equilibria().disease_free:
        assert state["Iy"] == state["Ia"] == 0
    # A young case infects at 0.05, ages at 0.05 and ends at 0.12. An adult one dies out with 1/R0.
    dies_out = brentq(lambda q: 0.05 * q**2 + 0.05 * 0.24 + 0.12 - 0.22 * q, 0, 1)
    assert model.takeoff().probability == pytest.approx(1 - dies_out)
    extinct = model.chance(runs=2000, seed=1, columns=[]).extinction
    assert extinct.value == pytest.approx(dies_out, abs=0.04)


@pytest.mark.slow
@pytest.mark.parametrize("b", [0.005, 0.02 - 1e-9, 0.02, 0.02 + 1e-9, 0.03, 0.5])
def test_vaccination_counts_whatever_the_birth_rate(b):
    model = case("growing_population")
    assert model.r0({"b": b}).value == pytest.approx(104 * 0.2 / 26.02)
    assert model.r0({"b": b, "cover": 1}).value == 0


@pytest.mark.slow
def test_a_growing_population_has_a_threshold_and_exact_elasticities():
    model = case("growing_population")
    assert model.threshold(free="cover").value == pytest.approx(1 - 26.02 / 104)
    # The share susceptible is b/(b + v), whatever the deaths.
    births = "param b = 0.03, mu = 0.02, v = 0.05; -> S : b*N; S -> V : v*S;"
    found = model_of(SIR + births + DEATHS).r0()
    assert found.value == pytest.approx(0.3 / 0.12 * 3 / 8)
    expected = {"beta": 1, "gamma": -5 / 6, "mu": -1 / 6, "b": 5 / 8, "v": -5 / 8}
    assert found.elasticities == pytest.approx(expected, rel=1e-10)


def test_a_population_that_outgrows_its_immigration_has_limiting_shares():
    births = "param mu = 0.02; -> S : 50 + 0.01*N; -> V : 0.03*N;"
    assert model_of(SIR + births + DEATHS).r0().value == pytest.approx(0.3 / 0.12 / 4)


def test_the_uninfected_may_spiral_slowly_to_equilibrium():
    """A predator holds the hosts at 0.5/0.001."""
    prey = "init P = 5; -> S : 0.5*S*(1 - S/2000); S -> : 0.01*S*P; -> P : 0.001*S*P; P -> : 0.5*P;"
    found = model_of(START + RATES + prey + "S -> I : beta*S*I/1000; I -> : gamma*I").r0()
    assert (found.value, codes_of(found)) == (pytest.approx(1.5), [])


def test_quarantine_of_uninfected_contacts_casts_no_doubt_on_the_start():
    found = model_of(SIR + "S -> Q : 5*S*I/N; Q -> S : Q/14").r0()
    assert (found.value, codes_of(found)) == (pytest.approx(3), [])


PATCHES = (
    "index p = a, b; compartment S[p], I[p]; param beta[p] = [0.3, 0.05]; init S[p] = 500;"
    "init I[a] = 1; S[p] -> I[p] : beta[p]*S[p]*I[p]/(S[p] + I[p]); I[p] -> S[p] : 0.1*I[p];"
)
TWO_LINES = {
    "SIS": (
        RATES + "init S = 5, I = 5; -> S : gamma*I - beta*S*I/10; -> I : beta*S*I/10 - gamma*I",
        3,
    ),
    "apart": ("init S = 4, I = 6; S -> : 0.03*S*I; -> I : 0.03*S*I; I -> : 0.1*I; -> S : 0.1*I", 3),
    "fast and slow progression": (
        "param b = 8, p = 0.1, k = 0.002, mu = 0.02, r = 0.3; init S = 900, I = 100;"
        "-> S : mu*N - b*S*I/N - mu*S; -> L : (1 - p)*b*S*I/N - (k + mu)*L;"
        "-> I : p*b*S*I/N + k*L - (r + mu)*I; -> T : r*I - mu*T",
        8 * (0.1 + 0.9 * 0.002 / 0.022) / 0.32,
    ),
    "diffusion": (
        PATCHES + "".join(f"-> {x}[p] : 0.05*sum({x}[q] - {x}[p] for q in p);" for x in "SI"),
        max(
            np.linalg.eigvals(np.diag([0.3, 0.05]) @ np.linalg.inv([[0.15, -0.05], [-0.05, 0.15]]))
        ),
    ),
    "a bracket that points back": (START + "I -> S : I*(0.1 - 0.3*S/N)", 3),
    "listed net rates": (
        "init x = 0.01; h: -> x : 0.3*z*(1 - x) - 0.01*x; v: -> z : 0.15*x*(1 - z) - 0.1*z;"
        "infections h, v",
        np.sqrt(45),
    ),
    "births that match the deaths are no move": (
        START + RATES + "param mu = 0.1; -> S : mu*(N - 0.4*I); -> E : 0.4*mu*I; E -> I : 0.3*E;"
        "S -> E : beta*S*I/N; S -> : mu*S; E -> : mu*E; I -> : mu*I",
        (0.3 + 0.04) / 0.1 * 0.75,
    ),
}


@pytest.mark.parametrize("name", TWO_LINES)
def test_an_outflow_and_an_inflow_are_one_move(name):
    text, value = TWO_LINES[name]
    model = model_of(text)
    assert model.measure(measures=["R0"])["R0"] == pytest.approx(value)
    assert codes_of(model.measure(measures=["R0"])) == []


def test_stochastic_results_warn_of_a_move_in_two_lines():
    model = model_of(TWO_LINES["SIS"][0].replace("S = 5", "S = 500").replace("/10", "/N"))
    assert "W658" in codes_of(model.takeoff())
    assert "W658" in codes_of(model.chance(runs=2, seed=1, until=1))
    with pytest.warns(cc.CompartmentcWarning, match="W658"):
        model.simulate(method="gillespie", seed=1, until=1)


NET_AND_PLAIN = [
    ("moving: I -> T : 0.2*I - 0.1*T;", "on: I -> T : 0.2*I; T -> I : 0.1*T;"),
    ("moving: T -> I : 0.1*T - 0.2*I;", "on: I -> T : 0.2*I; T -> I : 0.1*T;"),
    ("moving: I -> T : 0.1*(2*I - T);", "on: I -> T : 0.2*I; T -> I : 0.1*T;"),
    ("moving: -> I : (0.05 - 0.2)*I;", "on: -> I : 0.05*I; I -> : 0.2*I;"),
]


@pytest.mark.slow
@pytest.mark.parametrize(("net", "plain"), NET_AND_PLAIN)
def test_a_net_rate_is_two_arrows_in_stochastic_runs_too(net, plain):
    rest = "init S = 199, I = 1, T = 0;" + RATES + "S -> I : 2*beta*S*I/N; I -> R : gamma*I;"
    first, second = (model_of(rest + "T -> R : gamma*T; time 0 to 60;" + x) for x in (net, plain))
    assert first.r0().value == pytest.approx(second.r0().value)
    assert first.takeoff().probability == pytest.approx(second.takeoff().probability)
    ours, theirs = (
        model.simulate(method="gillespie", runs=3000, seed=1, times=[20], measures=["size"])
        for model in (first, second)
    )
    for a, b in [(ours["I"], theirs["I"]), (ours.measures()["size"], theirs.measures()["size"])]:
        assert np.mean(a) == pytest.approx(np.mean(b), abs=4 * np.std(b) * np.sqrt(2 / 3000))
        assert np.std(a) == pytest.approx(np.std(b), rel=0.08)


@pytest.mark.parametrize("method", ["gillespie", "tau"])
def test_a_net_flow_counts_its_events_forward_less_those_back(method, caplog):
    model = model_of("init A = 50; net: A -> B : 2*A - B; output moved = cumulative(net)")
    runs = model.simulate(method=method, runs=200, seed=1, until=10)
    assert (runs["moved"] == runs["B"]).all()
    # Each of the 50 is in B with probability 2/3.
    assert runs["B"][:, 5:].var() == pytest.approx(50 * 2 / 9, rel=0.15)
    assert "N657" in caplog.text


@pytest.mark.parametrize("flow", ["-> B : 0.1*(50 - B)", "init A = 99; A -> B : 0.1*(50 - B)"])
def test_a_bracket_that_counts_those_who_are_left_runs_one_way(flow):
    counts = model_of(flow).simulate(method="gillespie", runs=20, seed=1, until=300)["B"]
    assert (np.diff(counts) >= 0).all()
    assert (counts[:, -1] == 50).all()


def test_rt_follows_a_rate_that_reads_a_running_total():
    model = case("rate_reads_history")
    susceptible = model.simulate(times=[20])["S"][0]
    assert model.rt(times=[20]).values[0] == pytest.approx(0.3 * susceptible / 1e5)


def test_a_power_above_one_is_refused():
    assert refusal_of(case("power_above_one")).code == "E702"


def test_an_r0_that_reads_no_susceptibles_has_no_herd_immunity_threshold():
    result = cc.load("zbb_modified").r0()
    assert result.herd_immunity is None
    assert "does not depend on any susceptibles" in str(result)
    assert "put back in X4" not in str(result)


def test_a_treatment_cap_has_a_saddle():
    # With S = (L - removal)/mu, an endemic state has b*S*I = removal = (g + mu)*I + K.
    def balance(i):
        return 0.0005 * (10 - 0.11 * i - 2) / 0.01 * i - 0.11 * i - 2

    saddle, other = sorted(case("capped_treatment").equilibria().endemic, key=lambda x: x["I"])
    assert saddle["I"] == pytest.approx(brentq(balance, 4, 20))
    assert other["I"] == pytest.approx(brentq(balance, 20, 70))
    assert saddle.eigenvalues.real.min() < 0 < saddle.eigenvalues.real.max()


def test_new_infections_that_the_full_model_does_not_bear_out_are_refused(monkeypatch):
    """No known model gets this far, so the fault is put in."""
    monkeypatch.setattr(NextGeneration, "component_radius", lambda *_: 0.75)
    error = refusal_of(model_of(SIR))
    assert error.code == "E714"
    assert "'infections infection'" in str(error)


def test_a_state_left_out_of_the_infected_is_refused():
    text = START + RATES + "S -> E : beta*S*I/N; E -> I : 0.2*E; I -> R : gamma*I; infected I"
    assert refusal_of(model_of(text)).code == "E706"
