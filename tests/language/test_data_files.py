import numpy as np
import pytest
from numpy.testing import assert_allclose

from compartmentc.language import parse

AGE = "index age = child, adult\n"
VECTOR = AGE + 'param x[age] = table("a.csv"{})'
MATRIX = AGE + 'param x[age, age] = table("a.csv"{})'


@pytest.mark.parametrize(
    ("arguments", "content"),
    [
        ("", "age,people\nadult,2\nchild,1"),
        ("", "people,group\n2,adult\n1,child"),
        ("", ',group,people\n1,"adult",2\n2,"child",1'),
        ("", ",people\nadult,2\nchild,1"),
        ("", "adult,child\n2,1"),
        ("", "age,people\nadult,2\nchild,1\nTotal,3"),
        ("", "Age,People,Remarks\nAdult,2,a guess\nCHILD,1,"),
        (', "b"', "group,a,b\nadult,9,2\nchild,9,1"),
        (', keys=["who"], missing=1', "who,n\nadult,2"),
        (", missing=1", "age,n\nadult,2\nchild,NA"),
        (', decimal=","', "age;n\nadult;2,000\nchild;1,000"),
    ],
)
def test_one_dimension(values, arguments, content):
    assert_allclose(values(VECTOR.format(arguments), a=content)["x"], [1, 2])


@pytest.mark.parametrize(
    ("arguments", "content"),
    [
        ("", "age,child,adult\nchild,8,3\nadult,1,0"),
        ("", ",adult,child\nadult,0,1\nchild,3,8"),
        ("", ",adult,child\nadult,0,1\nchild,3,8\nTotal,3,9"),
        ("", "who,adult,child\nchild,3,8\nadult,0,1"),
        ("", "Adult,Child,who,note\n3,8,child,\n0,1,adult,a guess"),
        (', keys=["a", "b"], missing=0', "b,n,a\nchild,1,adult\nadult,3,child\nchild,8,child"),
    ],
)
def test_a_matrix_is_read_by_label(values, arguments, content):
    assert_allclose(values(MATRIX.format(arguments), a=content)["x"], [[8, 3], [1, 0]])


def test_a_label_called_total_keeps_its_row(values):
    text = 'index kind = partial, total\nparam x[kind] = table("a.csv")'
    assert_allclose(values(text, a="kind,n\npartial,1\nTotal,5")["x"], [1, 5])


def test_numeric_labels_match_by_value_and_not_by_row_number(values):
    text = 'index n = 1 to 2\nparam x[n] = table("a.csv", "v")\nparam m[n, n] = table("b.csv")'
    found = values(text, a=",k,v\n1,2.0,20\n2,1.0,10", b="n,2,1\n2,22,21\n1,12,11")
    assert_allclose(found["x"], [10, 20])
    assert_allclose(found["m"], [[11, 12], [21, 22]])


@pytest.mark.parametrize("content", ["dose,1,2\n1,11,12\n2,21,22", "stage,1,2\n1,11,21\n2,12,22"])
def test_the_corner_of_a_matrix_says_which_way_round_it_is(values, content):
    text = 'index dose = 1 to 2\nindex stage = 1 to 2\nparam x[dose, stage] = table("a.csv")'
    assert_allclose(values(text, a=content)["x"], [[11, 12], [21, 22]])


def test_case_counts_where_labels_differ_in_nothing_else(values, refusal):
    text = 'index gene = aa, Aa, AA\nparam x[gene] = table("a.csv", missing=0)'
    assert_allclose(values(text, a="gene,n\nAA,3\naa,1")["x"], [1, 0, 3])
    assert refusal(text, a="gene,n\naA,3").code == "E241"


def test_columns_named_after_dimensions_are_keys(values):
    text = AGE + 'index place = labels("a.csv", "place")\nlet x[place, age] = table("a.csv")/10'
    found = values(text, a="age,place,n\nadult,Rīga,2\nchild,Rīga,1\nchild,75+,3\nadult,75+,4")
    assert found.spec.dimensions["place"].labels == ("Rīga", "75+")
    assert_allclose(found["x"], [[0.1, 0.2], [0.3, 0.4]])


@pytest.mark.parametrize(
    ("text", "content", "code", "words"),
    [
        (VECTOR.format(""), "age,n\nchild,1", "E242", "'adult'"),
        (VECTOR.format(""), "age,n\nchild,1\nadult,", "E242", "'adult'"),
        (VECTOR.format(""), "age,n\nchild,1\nadult,2\nchild,3", "E243", "a.csv:4"),
        (VECTOR.format(", missing=0"), "age,n\nchild,1\nadults,2", "E241", "Did you mean 'adult'?"),
        (VECTOR.format(""), "n\n1\n2", "E240", "matched by label"),
        (VECTOR.format(""), "age,n,m\nchild,1,1\nadult,2,2", "E240", "holds the values"),
        (VECTOR.format(", mising=0"), "age,n\nchild,1", "E240", "Did you mean 'missing'?"),
        (MATRIX.format(""), "age,V1,V2\nchild,1,2\nadult,3,4", "E241", "header"),
        (MATRIX.format(""), "age,child,old\nchild,1,2\nadult,3,4", "E241", "'old'"),
        (MATRIX.format(', keys=["a"]'), "a,b,n\nchild,child,1", "E240", "each subscript"),
        ('param x = table("b.csv")', "n\n1", "E402", "<text>:1:17"),
        ('S -> : table("a.csv")', "n\n1", "E240", "Name it first"),
    ],
)
def test_a_table_that_does_not_fit_is_refused(refusal, text, content, code, words):
    found = refusal(text, a=content)
    assert found.code == code
    assert words in str(found)


def test_a_public_contact_matrix(outside_data):
    text = """
        index age = labels("population_uk_2020.csv", "age_group")
        param C[age, age] = table("contacts_uk_prem2021.csv")
        S[age] -> : C[age, "75+"]*S[age]
    """
    numbers = parse(text, folder=outside_data).parameters[0].clauses[0].value.numbers
    path = outside_data / "contacts_uk_prem2021.csv"
    assert_allclose(numbers, np.loadtxt(path, delimiter=",", skiprows=1, usecols=range(1, 17)))


DATED = 'time 2020-03-01 to 2020-03-15 unit week\ninput m = series("a.csv", "v", {})\n-> S : m'


def test_a_series_is_sorted_and_put_on_the_models_clock(model):
    spec = model(DATED.format("linear"), a="v,date\n3,2020-03-15\n1,2020-03-01\n2,2020-03-08")
    assert_allclose(spec.series[0].knots, [0, 1, 2])
    assert_allclose(spec.series[0].values, [1, 2, 3])
    assert not spec.diagnostics


@pytest.mark.parametrize(
    ("interpolation", "content", "codes"),
    [
        ("linear", "date,v\n2020-03-01,1\n2020-03-08,2", ["W305"]),
        ("step", "date,v\n2020-03-01,1\n2020-03-08,2", []),
        ("step", "date,v\n2020-03-02,1\n2020-03-20,2", ["W305"]),
        ("step", "date,v\n2020-03-01,1\n2020-03-02,\n2020-03-20,2", ["W307"]),
        ("step", "month,v\n2020-02,1\n2020-03,2", ["N303"]),
        ("step", "week,other,v\n0,5,1\n1,6,2", ["N303"]),
        ("step", "day,v\n0,1\n1,2", ["W413"]),
        ('step, time="day"', "other,day,v\n5,0,1\n6,1,2", []),
    ],
)
def test_what_is_said_of_a_series(model, interpolation, content, codes):
    spec = model(DATED.format(interpolation), a=content)
    assert [each.code for each in spec.diagnostics] == codes


@pytest.mark.parametrize(("interpolation", "between"), [("linear", 2), ("step", 0)])
def test_each_stratum_of_a_series_keeps_its_own_curve(model, interpolation, between):
    text = AGE + f'input m[age] = series("a.csv", "v", {interpolation})'
    (series,) = model(text, a="t,age,v\n0,adult,0\n4,adult,8\n1,child,5").series
    assert_allclose(series.knots, [0, 1, 4])
    assert_allclose(series.values, [[5, 5, 5], [0, between, 8]])


@pytest.mark.parametrize(
    ("text", "content", "code"),
    [
        (DATED.format("step"), "t,v\n0,1\n0,2", "E243"),
        (DATED.format("cubic"), "t,v\n0,1", "E240"),
        (DATED.format("step"), "v\n1\n2", "E244"),
        ('input m = series("a.csv", "v", step)', "date,v\n2020-03-01,1", "E244"),
        ('input m = series("a.csv", "v")', "t,v\n0,1", "E240"),
    ],
)
def test_a_series_that_does_not_fit_is_refused(refusal, text, content, code):
    assert refusal(text, a=content).code == code
