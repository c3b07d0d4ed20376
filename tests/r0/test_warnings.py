"""An assumption that can change R0 is a warning, and it goes wherever the number goes."""

import warnings

import pytest

import compartmentc as cc
from tests.commandline import run_command
from tests.generated import solver_of
from tests.r0_models import RATES, SIR, START, model_of

RECOVERY = "I -> R : gamma*I;"


def with_contact(factor):
    return START + RATES + RECOVERY + f"S -> I : beta*({factor})*S*I/N; time 0 to 365;"


WARNED = {
    "susceptibles run out": (SIR + "S -> V : 0.01*S", "W725"),
    "no equilibrium": (SIR + "-> V : 5", "W726"),
    "density in a growing population": (
        START + RATES + RECOVERY + "S -> I : beta*S*I/1000; -> S : 0.01*S",
        "W725",
    ),
    "a cosine": (with_contact("1 + 0.5*cos(2*pi*t/365)"), "W728"),
    "weekends": (with_contact("0.5 if mod(t, 7) > 5 else 1"), "W728"),
    "a short season": (with_contact("3 if mod(t, 365) > 350 else 1"), "W728"),
    "seasonal births": (SIR + "-> S : 10*(1 + sin(t)); S -> : 0.01*S", "W728"),
    "pulses": (SIR + "every 30 from 30: S -> R : 0.5*S", "W729"),
    "a campaign": (SIR + "at 30: S -> V : 500", "W729"),
    "doses given": (
        with_contact("1/(1 + cumulative(jab))") + "jab: S -> V : 0.01*S; V -> S : 0.01*V",
        "W732",
    ),
    "a campaign that ends": (SIR + "S -> V : 0.01*S if t < 30 else 0; V -> S : 0.001*V", "W720"),
    "a variable that fades": (with_contact("x") + "variable x; init x = 1; x' = 0.2 - x", "W720"),
    "coverage as a start": (SIR + "init R = 4000", "W727"),
    "births or a move": (
        SIR + "I -> : 0.2*I; -> C : 0.1*I; S -> C : 0.05*S*C/N; C -> : 0.02*C; S -> I : 0.01*S*C/N",
        "W731",
    ),
    "awareness": (
        SIR + "init A = 1; S -> A : 0.2*S*A/N; A -> S : 0.05*A; A -> I : 0.1*A*I/N",
        "W730",
    ),
}
SILENT = {
    "SIR": SIR,
    "a lockdown": with_contact("0.3 if 30 < t < 60 else 1"),
    "a gradual change": with_contact("exp(-t/100)"),
    "a season of no strength": with_contact("1 + a*cos(t)") + "param a = 0",
    "a few recovered": SIR + "init R = 10",
    "steady vaccination": SIR + "S -> V : 0.01*S; V -> S : 0.001*V",
    "seeding": SIR + "at 10: S -> I : 1",
    "frequency in a growing population": SIR + "-> S : 0.01*N",
    "two strains": SIR + "init J = 1; S -> J : 0.4*S*J/N; J -> R : gamma*J",
}


def codes_of(text):
    with warnings.catch_warnings(action="ignore"):
        return [each.code for each in model_of(text).r0().warnings]


@pytest.mark.slow
@pytest.mark.parametrize("name", WARNED)
def test_an_assumption_that_matters_is_a_warning(name):
    text, code = WARNED[name]
    assert codes_of(text) == [code]


@pytest.mark.parametrize("name", SILENT)
def test_one_that_does_not_is_none(name):
    assert codes_of(SILENT[name]) == []


MODEL = """
time 0 to 20
param beta = 0.3 in 0.05 to 1
param gamma = 0.1
init S = 990, I = 10
S -> I : beta*(1 + 0.5*cos(2*pi*t/365))*S*I/N
I -> R : gamma*I
S -> V : 0.01*S
every 7 from 7: S -> V : 0.1*S
measure twice = 2*R0
measure most = peak(I)
scenario masks: beta = 0.2
observe cases ~ poisson(I)
fit beta
"""
COMMANDS = [
    "r0",
    "measure",
    "compare",
    "threshold --free beta",
    "threshold --free beta --measure twice --target 4",
    "optimize --free beta --minimize twice",
    "uncertainty --runs 16 --seed 1",
    "fit DATA",
    "takeoff",
    "chance --runs 20 --seed 1",
]


@pytest.fixture
def files(tmp_path):
    (tmp_path / "m.cm").write_text(MODEL)
    (tmp_path / "d.csv").write_text("t,cases\n2,19\n4,36\n6,63\n8,104\n")
    return tmp_path / "m.cm", tmp_path / "d.csv"


@pytest.mark.slow
@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_that_shows_r0_passes_its_warnings_on(command, files):
    name, *options = command.replace("DATA", str(files[1])).split()
    codes = ["W725", "W728", "W729"]
    if name in ("optimize", "threshold"):
        # R0 is far quicker where the start is stationary, and a search needs it many times.
        files[0].write_text(MODEL.replace("S -> V : 0.01*S", ""))
        codes.remove("W725")
    result = run_command(name, files[0], *options, "--json")
    for code in codes:
        assert f"warning {code}" in result.err
        assert code in str(result.json()["warnings"])


def test_measures_that_do_not_read_r0_come_without_them(files):
    assert "W72" not in run_command("measure", files[0], "--measures", "most").err


def test_stochastic_runs_with_r0_in_a_measure_have_them(files):
    with pytest.warns(cc.CompartmentcWarning):
        runs = cc.load(files[0]).simulate(method="tau", runs=2, seed=1, measures=["twice"])
    assert {each.code for each in runs.warnings} == {"W725", "W728", "W729"}


def test_equilibria_and_chance_doubt_the_infected_as_r0_does():
    model = model_of(WARNED["awareness"][0])
    with pytest.warns(cc.CompartmentcWarning):
        found = model.equilibria(), model.chance(runs=10, seed=1, until=10)
    assert all("W730" in [x.code for x in each.warnings] for each in found)


@pytest.mark.slow
def test_the_report_shows_them(files, tmp_path):
    assert run_command("report", files[0], "-o", tmp_path / "r.html").status == 0
    page = (tmp_path / "r.html").read_text()
    assert all(code in page for code in ("W725", "W728", "W729"))


def test_a_generated_module_gives_them_when_r0_is_asked_for():
    module = solver_of(MODEL, r0=True)
    with pytest.warns(UserWarning, match="R0") as heard:
        assert module.r0() == pytest.approx(4.5)
    text = " ".join(str(each.message) for each in heard)
    assert all(part in text for part in ("at the start only", "W728", "W729"))
