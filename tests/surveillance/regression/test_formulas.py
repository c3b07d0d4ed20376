import numpy as np
import pandas as pd
import pytest
from pytest import approx

import compartmentc as cc
from compartmentc.surveillance import regress

pytestmark = pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")
Y, A, B = np.random.default_rng(0).uniform(1, 5, (3, 24))
G, H = np.tile(["none", "low", "high"], 8), np.tile([10, 2], 12)
DATA = pd.DataFrame({"y": Y, "a": A, "b": B, "g": G, "h": H, "доля лиц": A, "b (%)": B})
ONE, LOW, NONE, HIGH, TEN = np.ones(24), G == "low", G == "none", G == "high", H == 10


@pytest.mark.parametrize(
    ("terms", "columns"),
    [
        ("1", {}),
        ("a*b", {"a": A, "b": B, "a:b": A * B}),
        ("b:a + A + a:b", {"a": A, "b:a": A * B}),
        ("доля лиц + `b (%)`", {"доля лиц": A, "b (%)": B}),
        (
            "log(a + 1) + sqrt(b) + a**2",
            {"log(a + 1)": np.log1p(A), "sqrt(b)": B**0.5, "a^2": A**2},
        ),
        ("log10(a)^2 + b^-1", {"log10(a)^2": np.log10(A) ** 2, "b^-1": 1 / B}),
        ("g", {"g[low]": LOW, "g[none]": NONE}),
        ("factor(g, none)", {"g[high]": HIGH, "g[low]": LOW}),
        (
            "(a + b):factor(h)",
            {"a:h[2]": A * ~TEN, "a:h[10]": A * TEN, "b:h[2]": B * ~TEN, "b:h[10]": B * TEN},
        ),
        (
            "g*factor(h)",
            {
                "g[low]": LOW,
                "g[none]": NONE,
                "h[10]": TEN,
                "g[low]:h[10]": LOW & TEN,
                "g[none]:h[10]": NONE & TEN,
            },
        ),
        ("a - 1", {"a": A}),
        ("0 + g + factor(h)", {"g[high]": HIGH, "g[low]": LOW, "g[none]": NONE, "h[10]": TEN}),
    ],
)
def test_a_formula_makes_these_columns(terms, columns):
    if terms not in ("a - 1", "0 + g + factor(h)"):
        columns = {"(intercept)": ONE} | columns
    solution = np.linalg.lstsq(np.column_stack([*columns.values()]), Y)[0]
    result = regress(DATA, f"y ~ {terms}")
    assert result.estimates == approx(dict(zip(columns, solution, strict=True)))
    assert result.to_dict()["n"] == 24
    assert f"y ~ {terms}" in result.summary()


def test_a_linear_offset_is_taken_from_the_response():
    result = regress(DATA, "log(y) ~ a + offset(b)")
    assert [*result.estimates.values()] == approx(np.polyfit(A, np.log(Y) - B, 1)[::-1])


@pytest.mark.parametrize(
    ("formula", "code", "words"),
    [
        ("y", "E970", "expected '~'"),
        ("y ~ a +", "E970", "name is missing"),
        ("y ~ a - b", "E970", "Only the intercept"),
        ("y ~ a/b", "E970", "unexpected '/'"),
        ("y ~ (a + b)^2", "E970", "unexpected"),
        ("y ~ a*a", "E970", "square"),
        ("y ~ np.log(a)", "E970", "no function 'np.log'"),
        ("y ~ print('a')", "E970", "no function 'print'"),
        ("y ~ a*offset(b)", "E970", "interaction"),
        ("y ~ log(y)", "E970", "both sides"),
        ("y ~ " + "(" * 500, "E970", "nested"),
        ("y ~ " + "*".join(f"x{n}" for n in range(40)), "E970", "200 terms"),
        ("y ~ доля лицо", "E411", "Did you mean 'доля лиц'"),
        ("y ~ factor(g, mid)", "E971", "no level"),
        ("y ~ log(log(log(a)))", "E972", "undefined"),
        ("y ~ factor(a)", "E975", "too few"),
        ("y ~ a + b + доля лиц", "E976", "доля лиц follows exactly from a\n"),
        ("a ~ доля лиц", "E977", "exactly"),
    ],
    ids=lambda text: text[:20],
)
def test_what_is_refused(formula, code, words):
    with pytest.raises(cc.InputError, match=words) as caught:
        regress(DATA, formula)
    assert caught.value.code == code


@pytest.mark.parametrize(
    ("before", "marked", "after", "words"),
    [
        ("y ~ a*", "a", " /", "crossed with itself"),
        ("", "factor", "(y) a", "the response cannot"),
        ("y ~ factor(g)", "^", "", "cannot be transformed"),
        ("y ~ (a + b)", "**", "2", "unexpected"),
        ("y ~ 1", ":", "a", "unexpected"),
        ("y ~ a - ", "10", "", "expected '1'"),
        ("y ~ a^", "2 b", "", "plain number"),
        ("y ~ offset(a ", "+", " 1)", "expected '[)]'"),
        ("y ~ ", "`", "a", "name is missing"),
        ("y ~ " + "(" * 21, "a", ")" * 21, "nested"),
    ],
)
def test_the_leftmost_error_is_marked(before, marked, after, words):
    with pytest.raises(cc.InputError, match=words) as caught:
        regress(DATA, before + marked + after)
    place = caught.value.diagnostics[0].place
    assert (place.column, place.width) == (len(before) + 1, len(marked))


def test_a_column_may_be_named_like_a_function_or_a_number():
    data = pd.DataFrame({"y": Y, "factor": A, "1": B})
    assert [*regress(data, "y ~ factor + log(1)").estimates] == ["(intercept)", "factor", "log(1)"]


@pytest.mark.parametrize(
    ("cells", "code"),
    [
        (["5%", "7%"], "E971"),
        (["north", "North"], "E971"),
        (["east", "east."], "E971"),
        (["1.5", "l.5"], "E414"),
    ],
)
def test_mistyped_cells_do_not_become_levels(cells, code):
    with pytest.raises(cc.InputError, match=code):
        regress(DATA.assign(g=cells * 12), "y ~ g")


def test_a_rate_is_not_a_count():
    with pytest.raises(cc.InputError, match="(?s)E978.*--exposure"):
        regress(DATA, "y ~ a", family="poisson")


def test_rows_with_gaps_are_left_out_only_when_asked():
    data = DATA.copy()
    data.loc[2, "a"], data.loc[5, "g"], data.loc[7, "b"] = np.nan, None, np.nan
    with pytest.raises(cc.InputError, match=r"E973.*2 of 24 rows \(lines 3, 6\)"):
        regress(data, "y ~ a + g")
    with pytest.warns(cc.CompartmentcWarning, match="W974"):
        result = regress(data, "y ~ a + g", drop_missing=True)
    assert result.estimates == approx(regress(DATA.drop([2, 5]), "y ~ a + g").estimates)
    assert result.to_dict()["dropped_lines"] == [3, 6]
