import json
import math
import runpy
from pathlib import Path

import pytest
from commandline import run_command

import compartmentc as cc

HIV = ("hiv_russia", "russia_hiv_2008_2017.csv")


def test_version():
    assert run_command("--version").out == f"compartmentc {cc.__version__}\n"


def test_check_counts_what_it_found(save):
    result = run_command("check", save("I -> R : gamma"))
    assert result.out == "model.cm: no errors, 1 warning; 2 states, 1 parameter\n"


def test_check_reports_several_errors_at_once(save):
    result = run_command("check", save("param beta = 1\nS -> I : bta*S\nI -> R : gama*I"))
    assert (result.status, result.out, result.err.count("error E")) == (2, "", 2)


def test_models_lists_prints_and_saves():
    assert [row["name"] for row in run_command("models").rows()] == list(cc.bundled_models())
    assert run_command("models", "sir").out == cc.load("sir").text
    assert "seir_age_contacts.csv" in run_command("models", "seir_age").err
    run_command("models", "seir_age", "-o", "mine.cm")
    assert run_command("check", "mine.cm").status == 0


def test_explain():
    assert run_command("explain", "e501").out == cc.explain("E501") + "\n"


@pytest.mark.parametrize("part", ["jacobian", "sensitivities"])
def test_equations_pass_their_options_on(part):
    model, asked = cc.load("sir"), {part: True}
    text = run_command("equations", "sir", f"--{part}").out.strip()
    assert text == model.equations(**asked).strip() != model.equations().strip()
    latex = run_command("equations", "sir", "--latex", "--document", f"--{part}").out.strip()
    assert latex == model.latex(document=True, **asked).strip()
    assert r"\begin{document}" in latex


def test_r0_as_json():
    found = run_command("r0", "sir", "--set", "gamma=1/4", "--json").json()
    assert (found["r0"], found["formula"]) == (pytest.approx(2), "beta/gamma")
    assert found["infected"] == ["I"]


def test_set_wins_over_a_scenario():
    def r0(*more):
        return run_command("r0", "sir_isolation", "--scenario", "no_isolation", *more, "--json")

    assert r0().json()["r0"] == pytest.approx(0.27 / 0.17)
    assert r0("--set", "omega=0.1").json()["r0"] == pytest.approx(1)


def test_simulate_names_strata_and_derivatives():
    asked = "--until 2 --set I[child]=3 --sensitivities C[child,adult],beta --sensitivities sigma"
    rows = run_command("simulate", "seir_age", *asked.split()).rows()
    assert [row["t"] for row in rows] == ["0", "1", "2"]
    assert (rows[0]["I[child]"], rows[0]["S[child]"]) == ("3", "199997")
    assert {"dI[child]/dC[child,adult]", "dprevalence/dbeta", "dE[adult]/dsigma"} < set(rows[0])


def test_fit_as_json_and_as_a_table():
    result = run_command("fit", *HIV, "--json")
    found = result.json()
    assert found["sse"] == pytest.approx(7.286734e-8, rel=1e-6, abs=0)
    assert found["estimates"] == pytest.approx({"beta": 0.1322396, "gamma": 0.05}, rel=1e-5)
    assert {"intervals", "loglik", "warnings"} < set(found)
    assert "gamma sits on its lower bound" in result.err

    run_command("fit", *HIV, "--free", "beta", "--set", "gamma=0.2", "-o", "fit.csv")
    row, *measures = run_command("data", "fit.csv").rows()
    assert [each["parameter"] for each in measures] == ["R0", "peak_size", "peak_year"]
    assert float(row["estimate"]) == pytest.approx(0.2836034, rel=1e-5)


def test_the_warnings_of_a_fit_are_seen_once_and_saved_with_it():
    assert run_command("fit", *HIV, terminal=True).both.count("sits on") == 1
    run_command("fit", *HIV, "-o", "fit.txt", "--plot", "fit.svg", terminal=True)
    assert "sits on" in Path("fit.txt").read_text("utf-8")
    assert "<svg" in Path("fit.svg").read_text("utf-8")


def test_fit_passes_on_how_to_read_the_data(save):
    model = save(
        "time 2020-01-01 to 2020-12-31\nparam k = 1 in 0 to 5\ninit I = 8000\nI -> : k*I\n"
        "observe ill ~ poisson(I)\nfit k"
    )
    table = "when;где;n\n02/01/2020;a;4.000\n03/01/2020;a;2.000\n03/01/2020;b;7.000\n"
    Path("cases.csv").write_bytes(table.encode("cp1251"))
    reading = ("--encoding", "cp1251", "--decimal", ",", "--dates", "dmy", "--time-column", "when")
    choice = ("--column", "ill=n", "--where", "где=a")
    found = run_command("fit", model, "cases.csv", *reading, *choice, "--json").json()
    assert found["estimates"]["k"] == pytest.approx(0.693147, rel=1e-5)


def test_data_shows_dates_numbers_text_and_gaps(save):
    table = save(
        "Datum;Ort;n;pop\n24.03.2020;Köln;1.010,5;200013\n25.03.2020;Bonn;;200013", "a.csv"
    )
    assert run_command("data", table, "--json").json() == {
        "Datum": ["2020-03-24", "2020-03-25"],
        "Ort": ["Köln", "Bonn"],
        "n": [1010.5, None],
        "pop": [200013, 200013],
    }
    assert "missing" in run_command("data", table, terminal=True).out
    assert cc.read_data(table)["Datum"].dt.day.tolist() == [24, 25]


def test_data_says_why_a_column_stays_text(save):
    result = run_command("data", save("day,n\n01/02/2020,5\n01/03/2020,<5\n01/04/2020,7", "a.csv"))
    assert result.rows()[1] == {"day": "01/03/2020", "n": "<5"}
    assert result.err.count("W520") == 2


@pytest.mark.parametrize(("rule", "end"), [("iso", "2021-01-10"), ("mmwr", "2021-01-09")])
def test_data_puts_a_week_at_its_last_day(save, rule, end):
    table = save("year,week,n\n2021,1,5\n2021,2,6", "a.csv")
    result = run_command("data", table, "--time-column", "year+week", "--weeks", rule)
    assert result.rows()[0]["year+week"] == end
    assert "N520" in result.err


def test_a_users_file_comes_before_a_bundled_one(save):
    assert run_command("data", save("a,b\n1,2", HIV[1])).rows() == [{"a": "1", "b": "2"}]


def test_generate_names_what_it_wrote():
    written = run_command("generate", "hiv_russia", "-o", "out").out.split()
    assert sorted(map(Path, written)) == sorted(Path("out").iterdir())
    assert {Path(path).name for path in written} == {"hiv_russia_solver.py", "hiv_russia_fit.py"}


def test_a_generated_solver_has_r0():
    run_command("generate", "sir_births", "-o", "out")
    assert runpy.run_path("out/sir_births_solver.py")["r0"]() == pytest.approx(1.264883, rel=1e-6)


def test_generate_says_what_it_left_out(save):
    model = save("param k = 0.1\ninit A = 1\nA -> B : k*A", "decay.cm")
    result = run_command("generate", model, "-o", "out")
    assert result.status == 0
    assert "no fitting module" in result.err
    assert "no function r0" in result.err
    solver = runpy.run_path("out/decay_solver.py")
    assert "r0" not in solver
    assert solver["solve"](times=[10])["A"] == pytest.approx([math.exp(-1)])


def test_a_model_of_two_lines_generates_a_solver_that_takes_its_values(save):
    run_command("generate", save("S -> I : beta*S*I/N\nI -> R : gamma*I", "flu.cm"), "-o", "out")
    solver = runpy.run_path("out/flu_solver.py")
    params = {"beta": 0.3, "gamma": 0.1, "S": 999, "I": 1}
    assert solver["r0"](params) == pytest.approx(3)
    assert solver["solve"](params, [1000])["S"] == pytest.approx([59.448], rel=1e-5)


@pytest.mark.slow
def test_the_demo_fits_with_the_generated_modules_and_can_be_repeated(monkeypatch):
    monkeypatch.setattr(cc.Model, "fit", None)
    first, second = run_command("demo"), run_command("demo")
    assert first.status == 0
    assert first == second
    assert "7.286734e-08" in first.out
    assert "beta/gamma" in first.out
    assert first.both.count("gamma sits on its lower bound") == 1


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ("", "Usage"),
        ("simulat sir", "simulate"),
        ("simulate", "MODEL"),
        ("simulate sir --rtol small", "--rtol"),
        ("simulate sirr", "Did you mean 'sir'?"),
        ("simulate .", "error E"),
        ("simulate sir --set beta", "E505"),
        ("simulate sir --set beta=1 --set beta=2", "two values"),
        ("simulate sir --times 3,1", "must increase"),
        ("simulate sir --scenario none", "no scenario"),
        ("simulate sir -o out.xlsx", "E507"),
        ("simulate sir --plot out.bmp", "E507"),
        ("simulate sir -o out.csv --plot missing/out.png", "E502"),
        ("simulate sir -o .", "E502"),
        ("generate sir", "--output"),
        ("data nothing.csv", "nothing.csv"),
        ("explain beta", "E506"),
    ],
)
def test_wrong_input_exits_with_2_and_writes_nothing(arguments, complaint):
    result = run_command(*arguments.split())
    assert (result.status, result.out) == (2, "")
    assert complaint in result.err
    assert list(Path().iterdir()) == []


def test_a_failed_computation_exits_with_1(save):
    result = run_command(
        "simulate", save("init S = 250\nS -> V : 100"), "--until", 5, "-o", "a.csv"
    )
    assert result.status == 1
    assert "t = 2.5" in result.err
    assert not Path("a.csv").exists()


@pytest.mark.parametrize("option", [("-o", "out.json"), ("--plot", "out.png")])
def test_a_file_is_replaced_only_by_force(save, option):
    path = Path(save("mine", option[1]))
    assert run_command("simulate", "sir", *option).status == 2
    assert path.read_text() == "mine"
    assert run_command("simulate", "sir", *option, "--force").status == 0
    data = path.read_bytes()
    assert (
        data.startswith(b"\x89PNG") if path.suffix == ".png" else json.loads(data)["t"][-1] == 160
    )
