import csv
import io

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

PLAIN = "day,cases\n1,10\n2,20\n3,30\n"


@pytest.mark.parametrize(
    "text",
    [
        *(PLAIN.replace(",", mark) for mark in (",", ";", "\t", "|", " , ")),
        "sep=;\n" + PLAIN.replace(",", ";"),
        PLAIN.replace("\n", ",,\n"),
        PLAIN.replace("\n", "\n\n"),
        "day,cases\n1,10,\n2,20,\n,\n3,30,\n",
        ",day,cases\n,1,10\n,2,20\n,3,30\n",
        '"day","cases"\n"1","10"\n"2","20"\n"3","30"',
        "# " + PLAIN,
    ],
)
def test_spellings_of_one_table(read, text):
    table = read(text)
    assert (table.columns, table.notes) == (("day", "cases"), ())
    assert table.numbers("cases").tolist() == [10, 20, 30]


@pytest.mark.parametrize(
    ("text", "skipped"),
    [
        ("Daily cases\n" + PLAIN, "line 1"),
        ("Daily cases,\n,\n" + PLAIN, "line 1"),
        ("Daily cases, by onset\n" + PLAIN, "line 1"),
        ("Daily cases, Riga, 2020\n" + PLAIN, "line 1"),
        ("Source:,RKI\nExported:,2020-05-01\n\n" + PLAIN, "lines 1 to 2"),
        ('# a,"b\n# c\n' + PLAIN, "lines 1 to 2"),
        (PLAIN.replace("2,20", "# checked, twice\n2,20"), "line 3"),
        (PLAIN + "Source: RKI, 2020\n", "line 5"),
        (PLAIN + "\nLegend,\n* provisional,\n", "lines 6 to 7"),
        (PLAIN + "Total,60\n", "line 5"),
        (PLAIN.replace("1,10", "[days],[people]\n1,10"), "line 2"),
    ],
)
def test_skipped_lines_are_reported(read, text, skipped):
    table = read(text)
    assert table.numbers("cases").tolist() == [10, 20, 30]
    assert [f"skipped {skipped} " in note.message for note in table.notes] == [True]


@pytest.mark.parametrize(
    "last",
    [
        "senior,",
        "senior",
        "senior,NA",
        "senior,many",
        "#3,5",
        "a: b,5",
        "*old,5",
        "all who are 65 years or older,",
    ],
)
def test_a_doubtful_last_row_is_data(read, last):
    assert len(read(f"age,n\nchild,1\nadult,2\n{last}\n")) == 3


def test_a_mistyped_last_date_is_not_a_footnote(read, refusal):
    table = read("date,n\n2020-03-01,1\n2020-03-02,2\n2020-03-0x,\n")
    assert refusal(table.times, "date").place.line == 4


def test_a_starred_last_row_is_not_a_footnote(read):
    assert len(read(PLAIN + "*4,40\n")) == 4


def test_a_total_among_labels_is_kept_with_a_note(read):
    table = read("age,n\nchild,1\nadult,2\nTotal,3\n")
    assert (len(table), table.notes[0].code) == (3, "N407")


@pytest.mark.parametrize(
    "text",
    [
        ",a,b\na,1,2\nb,3,4\n",
        "a,b\na,1,2\nb,3,4\n",
        '"a","b"\n"x",1,2\n"y",3,4\n',
        "a\tb\nx\t1\t2\ny\t3\t4\n",
        ",1,2\n1,1,2\n2,3,4\n",
        "1,2\n1,1,2\n2,3,4\n",
        "group,1,2\n1,1,2\n2,3,4\n",
        "1,2\n1,2\n3,4\n",
        "Contacts\n,a,b\na,1,2\nb,3,4\n",
        "region,2019,2020\nnorth,1,2\nsouth,3,4\n",
    ],
)
def test_matrices(read, text):
    table = read(text)
    assert [table.numbers(column).tolist() for column in table.columns[-2:]] == [[1, 3], [2, 4]]


@pytest.mark.parametrize("text", [",n\na,1\nb,2\n", '"n"\n"a",1\n"b",2\n'])
def test_a_vector_with_row_names(read, text):
    table = read(text)
    assert (table.labels(""), table.numbers("n").tolist()) == (["a", "b"], [1, 2])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("n\n1\n2\n", [1, 2]),
        ("n\n1,5\n7\n2,25\n", [1.5, 7, 2.25]),
        ("Daily cases\nn\n1\n2\n", [1, 2]),
        ("n\n1\n\n3\n4\n\n", [1, np.nan, 3, 4]),
        ('n\n""\n2\n3\n', [np.nan, 2, 3]),
        ('n\n1\n""\n', [1, np.nan]),
        ("n\nNA\n2\nNA\n", [np.nan, 2, np.nan]),
    ],
)
def test_one_column_of_numbers(read, text, expected):
    assert_array_equal(read(text).numbers("n"), expected)


def test_one_column_of_labels(read):
    names = ["Chad", "Korea, South", "NA", "United States of America"]
    assert read("\n".join(["country", *names])).labels("country") == names


@pytest.mark.parametrize(
    ("text", "code", "line"),
    [
        ("", "E407", 0),
        ("day,cases\n", "E407", 1),
        ("1,10\n2,20\n3,30\n", "E408", 1),
        ("2020-03-01,10\n2020-03-02,20\n", "E408", 1),
        ("child,100\nadult,200\n", "E408", 1),
        ("5\n6\n", "E408", 1),
        ("day,cases\n1,10\n2,1,200\n3,30\n", "E409", 3),
        ("region,rate\nnorth,1,5\nsouth,2,5\n", "E409", 2),
        ("day,rate\n1,1,5\n2,2,5\n", "E409", 2),
        ("day,a,b\n1,1,5,2,5\n2,2,5,3,5\n", "E409", 2),
        ('day,note\n1,"open\n2,b\n3,c\n', "E406", 2),
        ("x\n1,5\n2,7\n", "E415", 2),
    ],
)
def test_refused_layouts(read, refusal, text, code, line):
    error = refusal(read, text)
    assert (error.code, error.place.line) == (code, line)


def test_lines_are_counted_through_a_quoted_line_break(read):
    table = read('day,note\n1,"two\nlines"\n2,b\n')
    assert (table.labels("note"), table.place(1).line) == (["two\nlines", "b"], 4)


def test_short_rows_are_noted(read):
    table = read("day,a,b\n1,1,2\n2,3\n3,4,5\n")
    assert_array_equal(table.numbers("b"), [2, np.nan, 5])
    assert (table.notes[0].code, table.notes[0].place.line) == ("N404", 3)


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture], deadline=None, database=None)
@given(
    rows=st.lists(
        st.tuples(st.text('ab ,;"', max_size=6), st.integers(-9999, 9999), st.floats(-1e9, 1e9)),
        min_size=1,
    ),
    delimiter=st.sampled_from(",;\t"),
)
def test_what_the_csv_module_writes_comes_back(read, rows, delimiter):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows([("name", "n", "x"), *rows])
    table = read(text.getvalue(), decimal=".")
    found = zip(table.labels("name"), table.numbers("n"), table.numbers("x"), strict=True)
    assert list(found) == [(name.strip(), n, x) for name, n, x in rows]


@pytest.mark.parametrize("units", [",-,-", "day,persons,%", ",per 100 000,1/day"])
def test_bare_units_above_rows_that_begin_with_a_time(read, units):
    table = read(f"t,cases,share\n{units}\n1,20,0.5\n2,30,0.25\n")
    assert table.numbers("cases").tolist() == [20, 30]
    assert [note.message for note in table.notes] == ["skipped line 2 as units"]


@pytest.mark.parametrize(
    "text", ["t,y\n1,-\n2,3\n3,4", "age,y\nchild,-\nadult,3\nold,4", "x,y\nNA,NA\n2,3\n3,4"]
)
def test_a_first_row_of_missing_values_is_not_units(read, text):
    assert len(read(text)) == 3


def test_a_row_that_names_a_period_s_start_is_the_header_and_not_units(read):
    table = read("Details,Values\nweek_start,cases\n2020-01-13,52\n2020-01-20,119\n")
    assert table.columns == ("week_start", "cases")
