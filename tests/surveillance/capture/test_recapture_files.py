import pytest
from commandline import run_command
from pytest import approx

import compartmentc as cc

BANGKOK = 4064 * 1540 / 171


@pytest.fixture
def run(tmp_path):
    def run(text, *arguments):
        (tmp_path / "lists.csv").write_text(text.replace(" ", "\n") + "\n", "utf-8")
        return run_command("recapture", tmp_path / "lists.csv", *arguments)

    return run


@pytest.mark.parametrize(
    "text",
    [
        "a,b,count 1,1,171 1,0,3893 0,1,1369",
        "Freq;a;b 171;yes;Yes 3893;yes;no 1369;no;yes",
        "a,b,Anzahl TRUE,TRUE,171 TRUE,FALSE,3893 FALSE,TRUE,1369",
        "a,b,n 0,0,NA 1,1,171 1,0,3893 0,1,1369",
        "sex,a,b,count f,1,1,71 m,1,1,100 m,1,0,3893 m,0,1,1369 w,0,1,0",
        "ch,freq 11,171 10,3893 01,1369",
        "a,b,count 1.0e+00,１,171 1,0.00,3893 0e0,1,1369",
        "a,N " + "1,1 " * 171 + "1,0 " * 3893 + "0,1 " * 1369,
    ],
    ids=range(8),
)
def test_ways_to_write_the_same_lists(run, text):
    assert run(text, "--method", "petersen", "--json").json()["population"] == approx(BANGKOK)


@pytest.mark.parametrize("method", ["wittes", "loglinear", "chao", "bailey", "jolly-seber"])
def test_individuals_and_patterns_agree(tmp_path, method):
    patterns = cc.read_data("lists_togliatti.csv")
    people = patterns.loc[patterns.index.repeat(patterns.pop("count"))].reset_index(drop=True)
    people.sample(frac=1, random_state=0).to_csv(tmp_path / "people.csv")
    first, second = (
        run_command("recapture", file, "--method", method, "--json").json()
        for file in ("lists_togliatti.csv", tmp_path / "people.csv")
    )
    assert first == second
    assert list(first)[:4] == ["method", "population", "se", "interval"]


@pytest.mark.parametrize(
    "text",
    [
        "times,people 1,473 2,97 5,195",
        "visits,clients 1,473 2,97 3,195",
        "visits " + "1 " * 473 + "2 " * 97 + "4 " * 195,
        "count " + "1 " * 473 + "2 " * 97 + "4 " * 195,
    ],
    ids=range(4),
)
def test_chao_from_times_seen(run, text):
    assert run(text, "--method", "chao", "--json").json()["population"] == approx(1918.242)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("a,b,c 1,1,0 1,0,1 0,1,2 1,1,1", "E903: '2' in column 'c'"),
        ("a,b,c 1,1,0 1,,1 0,1,1", "E903: an empty cell in column 'b'"),
        ("a,b,count 1,1,5 1,0,-3 0,1,4", "E902: '-3'"),
        ("a,b,count 1,1,5 1,0, 0,1,4", "E902: an empty cell"),
        ("a,b,count 1,1,0.5 1,0,3 0,1,4", "E902: '0.5'"),
        ("id,a,b 7,1,0 8,1,1 7,0,1", "E904: '7' in column 'id'"),
        ("a,b,age 1,1,30 1,0,41 1,0,25 0,1,33", "E901: column 'age'"),
        ("a,b,count 1,1,2 1,0,1 1,0,1 0,1,1", "E901: column 'count' seems"),
        ("a,b,count 1,1,0 1,0,0", "E901: nobody"),
        ("ch,freq 11,171 10,3893 1,1369", "E903: '1' in column 'ch'"),
        ("year,cases 2001,5 2002,7", "E901"),
        ("a,count 1,5", "E905"),
    ],
)
def test_a_doubtful_table_is_refused(run, text, words):
    result = run(text)
    assert (result.status, result.out) == (2, "")
    assert words in result.err


def test_some_of_the_lists():
    lists = ["--lists", "police,narcology", "--method", "petersen", "--json"]
    found = run_command("recapture", "lists_togliatti.csv", *lists).json()
    assert found["population"] == approx(1116 * 2928 / 173)
    assert found["warnings"] == ["W907: those on none of the lists are left out: 1351 of them"]


@pytest.mark.parametrize(
    "arguments",
    [
        "",
        "lists_bangkok.csv --totals 1,2,3",
        "lists_moscow.csv --method wittes --interactions none",
        "lists_moscow.csv --criterion bic --interactions none",
        "--method chao --totals 9,4,2 --lists a,b",
    ],
)
def test_arguments_that_do_not_go_together(arguments):
    result = run_command("recapture", *arguments.split())
    assert result.status == 2 and "E900" in result.err


@pytest.mark.parametrize("method", ["loglinear", "chao", "bailey", "jolly-seber"])
def test_latex_and_plots_keep_names_as_text(run, tmp_path, method):
    text = "$a_{,b&c,d%,count 1,1,1,80 1,1,0,89 1,0,1,93 1,0,0,186 0,1,1,37 0,1,0,135 0,0,1,90"
    result = run(text, "--method", method, "--latex", "--plot", tmp_path / "plot.svg")
    assert result.status == 0 and r"\toprule" in result.out and "b&c" not in result.out
    assert "95%" in (tmp_path / "plot.svg").read_text()
