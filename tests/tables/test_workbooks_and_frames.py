import io
from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from openpyxl import Workbook

from compartmentc.tables import read_table


def workbook(date_format=None, **sheets):
    book = Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
        if date_format:
            sheet["A2"].number_format = date_format
    data = io.BytesIO()
    book.save(data)
    return data.getvalue()


def test_a_sheet_with_a_title_a_margin_and_a_footnote(read):
    rows = [
        ["Weekly report"],
        [],
        [None, "date", "group", "rate"],
        [None, datetime(2020, 3, 4), 3.0, 1.234],
        [None, datetime(2020, 3, 5, 12), 4, "#N/A"],
        [None, "Provisional counts"],
    ]
    table = read(workbook(data=rows), decimal=",")
    assert table.columns == ("date", "group", "rate")
    assert table.labels("group") == ["3", "4"]
    assert_array_equal(table.numbers("rate"), [1.234, np.nan])
    assert (table.times("date").values - date(2020, 3, 4).toordinal()).tolist() == [0, 1.5]
    assert (table.place(1).line, len(table.notes)) == (5, 2)


def test_choosing_a_sheet(read, refusal):
    north, south = [["n"], [1]], [["n"], [2]]
    assert read(workbook(about=[["Read me"]], north=north)).notes[0].code == "N408"
    both = workbook(north=north, south=south)
    assert read(both, sheet="South").numbers("n")[0] == 2
    assert refusal(read, both).code == "E410"
    assert refusal(read, both, sheet="suoth").hint == "Did you mean 'south'?"


def test_a_date_shown_as_a_month_is_a_month(read):
    times = read(workbook("mmm-yy", data=[["when", "n"], [date(2020, 2, 1), 1]])).times("when")
    assert (times.kind, times.values[0]) == ("month", date(2020, 2, 29).toordinal())


@pytest.mark.parametrize("cell", ["=1+1", "#DIV/0!"])
def test_a_formula_without_a_result_is_not_a_missing_value(read, refusal, cell):
    table = read(workbook(data=[["day", "n"], [1, 5], [2, cell]]))
    assert refusal(table.numbers, "n").place.line == 3


def test_a_header_shifted_off_its_columns_is_refused(read, refusal):
    rows = [["cases", "deaths"], ["north", 10, 1], ["south", 20, 2]]
    assert refusal(read, workbook(data=rows)).code == "E409"


def test_frame_values():
    frame = pd.DataFrame({1: [3.0, None], "x": [1.234, 2], "n": pd.array([None, 5], "Int64")})
    table = read_table(frame)
    assert table.columns == ("1", "x", "n")
    assert table.labels("1") == ["3", ""]
    assert table.numbers("x").tolist() == [1.234, 2]
    assert_array_equal(table.numbers("n"), [np.nan, 5])


@pytest.mark.parametrize(
    ("index", "kind", "last"),
    [
        (pd.date_range("2020-02-03", periods=1), "day", date(2020, 2, 3)),
        (pd.period_range("2020-02-03", periods=1, freq="W-SAT"), "week", date(2020, 2, 8)),
        (pd.period_range("2020-02-03", periods=1, freq="M"), "month", date(2020, 2, 29)),
    ],
)
def test_an_index_of_times_is_a_column(index, kind, last):
    times = read_table(pd.DataFrame({"n": [1]}, index)).times("date")
    assert (times.kind, times.values[0]) == (kind, last.toordinal())


def test_named_indexes_are_columns():
    frame = pd.DataFrame({"a": [1], "b": ["x"], "n": [2]})
    assert read_table(frame.set_index(["a", "b"])).columns == ("a", "b", "n")
    assert read_table(frame.set_index("a", drop=False)).columns == ("a", "b", "n")
