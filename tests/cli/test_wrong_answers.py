"""Kinds of wrong answer that comparable tools have given, from the model file to the output."""

import math
import runpy

import pytest
from commandline import run_command

SIR = """
time 0 to 1000
param beta = 0.3
param gamma = 0.1
init S = 999
init I = 1
infection: S -> I : beta*S*I/N
I -> R : gamma*I
"""

BY_AGE = """
time 0 to 100
index age = child, adult
compartment S[age], I[age], R[age]
param beta = {beta}
param gamma = {gamma}
param C[age, age] = {contacts}
let N[age] = S[age] + I[age] + R[age]
let force[age] = beta*sum(C[age, b]*I[b]/N[b] for b in age)
S[age] -> I[age] : force[age]*S[age]
I[age] -> R[age] : gamma*I[age]
"""


@pytest.mark.parametrize(
    "names",
    [
        ("S", "I", "R", "beta", "gamma"),
        ("E", "O", "Q", "pi", "np"),
        ("S", "I", "R", "lambda", "lambda_"),
        ("Здоровые", "Больные", "class", "β", "exp"),
    ],
)
def test_names_never_clash_with_the_hosts(save, names):
    s, i, r, beta, gamma = names
    model = save(
        f"param {beta} = 0.3\nparam {gamma} = 0.1\ninit {s} = 999\ninit {i} = 1\n"
        f"{s} -> {i} : {beta}*{s}*{i}/N\n{i} -> {r} : {gamma}*{i}"
    )
    (row,) = run_command("simulate", model, "--times", 1000, "--sensitivities", beta).rows()
    assert list(row)[:5] == ["t", s, i, r, f"d{s}/d{beta}"]
    assert float(row[s]) == pytest.approx(59.448, rel=1e-5)
    assert f"{gamma}*{i}" in run_command("equations", model).out
    assert run_command("r0", model, "--json").json()["formula"] == f"{beta}/{gamma}"
    assert f"{gamma} cannot be" in run_command("simulate", model, "--set", f"{gamma}=x").err


def test_gamma_is_a_small_letter_in_latex(save):
    latex = run_command("equations", save(SIR), "--latex").out
    assert r"\gamma" in latex
    assert r"\Gamma" not in latex


def test_a_rate_is_never_multiplied_by_its_source(save):
    model = save("param gamma = 0.1\ninit I = 100\nI -> R : gamma")
    result = run_command("simulate", model, "--times", 10)
    assert float(result.rows()[0]["R"]) == pytest.approx(1)
    assert result.err.startswith("warning")
    assert "gamma*I" in result.err


def test_a_negative_start_is_refused(save):
    model = save(
        "param N = 500\ninit I = 495\ninit E = 50\ninit S = N - E - I\nS -> E : S*I/N\nE -> I : E"
    )
    result = run_command("simulate", model, "--until", 10)
    assert (result.status, result.out) == (2, "")
    assert "S = -45" in result.err


def test_an_empty_stratum_changes_nothing(save):
    text = BY_AGE.format(beta=0.3, gamma=0.1, contacts="[[1, 1], [1, 1]]")
    model = save(text + "init S[adult] = 999\ninit I[adult] = 1\n", "ages.cm")
    asked = ("--times", "20,50", "--sensitivities", "beta,gamma")
    rows, plain = (run_command("simulate", m, *asked).rows() for m in (model, save(SIR)))

    for row, expected in zip(rows, plain, strict=True):
        assert all(math.isfinite(float(cell)) for cell in row.values())
        for name in ("I{}", "dI{}/dbeta", "dS{}/dgamma"):
            assert float(row[name.format("[child]")]) == 0
            value = float(expected[name.format("")])
            assert float(row[name.format("[adult]")]) == pytest.approx(value, rel=1e-6)
    assert run_command("r0", model, "--json").json()["r0"] == pytest.approx(3)


@pytest.mark.parametrize(
    "table",
    [
        ",child,adult\nchild,8,3\nadult,1,3",
        ",child,adult\nadult,1,3\nchild,8,3",
        ",adult,child\nchild,3,8\nadult,3,1",
    ],
)
def test_a_contact_matrix_is_never_transposed(save, table):
    text = BY_AGE.format(beta=0.05, gamma=0.25, contacts=f'table("{save(table, "c.csv")}")')
    text += "init S[child] = 1000\ninit S[adult] = 2970\ninit I[adult] = 30\n"
    model = save(text + "output on_children = force[child]")
    (row,) = run_command("simulate", model, "--times", 0).rows()
    assert float(row["on_children"]) == pytest.approx(0.0015)


def test_incidence_is_not_read_off_a_stock(save):
    model = save(SIR + "S -> V : 0.01*S\noutput new = incidence(infection)")
    rows = run_command("simulate", model, "--until", 30, "--set", "beta=0").rows()
    assert float(rows[-1]["S"]) == pytest.approx(999 * math.exp(-0.3))
    assert {row["new"] for row in rows} == {"0"}


@pytest.mark.parametrize(
    "arguments",
    [
        ("simulate", "hiv_russia", "--set", "betta=0.4"),
        ("simulate", "hiv_russia", "--sensitivities", "betta"),
        ("r0", "hiv_russia", "--set", "betta=0.4"),
        ("fit", "hiv_russia", "russia_hiv_2008_2017.csv", "--set", "betta=0.4"),
        ("fit", "hiv_russia", "russia_hiv_2008_2017.csv", "--free", "betta"),
    ],
)
def test_an_unknown_name_is_never_ignored(arguments):
    result = run_command(*arguments)
    assert (result.status, result.out) == (2, "")
    assert "Did you mean 'beta'?" in result.err


@pytest.mark.parametrize(
    "command", ["check", "equations", "r0", "simulate", "generate -o out", "fit cases.csv"]
)
def test_every_command_says_what_it_took_for_n(save, command):
    save("t,cases\n10,7\n20,47\n30,210", "cases.csv")
    name, *rest = command.split()
    result = run_command(name, save(SIR + "observe cases ~ poisson(I)\nfit beta"), *rest)
    assert result.status == 0
    assert result.err.count("note N301") == 1


@pytest.mark.slow
def test_a_hundred_bumps_still_give_r0_and_a_module(save):
    bumps = " + ".join(f"0.3*exp(-((t - {3 * k})/2)^2)" for k in range(100))
    model = save(SIR.replace("param beta = 0.3", f"let beta = {bumps}"), "bumps.cm")
    expected = 3 * sum(math.exp(-((1.5 * k) ** 2)) for k in range(100))
    assert run_command("r0", model, "--json").json()["r0"] == pytest.approx(expected)
    assert run_command("generate", model, "-o", "out").status == 0
    assert runpy.run_path("out/bumps_solver.py")["r0"]() == pytest.approx(expected)
