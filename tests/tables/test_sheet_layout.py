"""Merged cells, hidden rows and display formats."""

import io
from datetime import date
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from openpyxl import Workbook

from compartmentc.inference.data import rows_where
from compartmentc.tables import read_table

CASES = Path(__file__).parents[1] / "cases" / "data"
_ = None


def sheet_of(rows, merged="", hidden=(), months=""):
    book = Workbook()
    for row in rows:
        book.active.append(row)
    for cells in merged.split():
        book.active.merge_cells(cells)
    for line in hidden:
        book.active.row_dimensions[line].hidden = True
    for cell in months.split():
        book.active[cell].number_format = "mmm-yy"
    book.save(data := io.BytesIO())
    return data.getvalue()


def test_a_merged_label_holds_for_all_its_rows():
    table = read_table(CASES / "merged_labels.xlsx")
    north = table.select(rows_where(table, {"region": "N"}, []))
    assert north.numbers("cases").tolist() == [1, 2, 3]


def test_a_merged_header_names_all_its_columns():
    table = read_table(CASES / "merged_header.xlsx")
    assert table.columns == ("date", "North cases", "North deaths", "South cases", "South deaths")
    assert table.numbers("South cases").tolist() == [3, 3, 3, 3]


@pytest.mark.parametrize(
    ("head", "merged", "columns"),
    [
        ([["Report"], ["t", "a", "b", "c", "d"]], "A1:E1", "t|a|b|c|d"),
        ([[_, "Counts"], ["t", "a", "b", "c", "d"]], "B1:E1", "t|a|b|c|d"),
        ([["t", "x", "y", "n"], [_, _, _, "f", "m"]], "A1:A2 B1:B2 C1:C2 D1:E1", "t|x|y|f|m"),
        (
            [["Report"], [], [_, 2019, _, 2020], ["t", "f", "m", "f", "m"]],
            "A1:E1 B3:C3 D3:E3",
            "t|2019 f|2019 m|2020 f|2020 m",
        ),
        (
            [["t", "n"], [_, "N", _, "S"], [_, "f", "m", "f", "m"]],
            "A1:A3 B1:E1 B2:C2 D2:E2",
            "t|n N f|n N m|n S f|n S m",
        ),
        (
            [["t", "a", _, "b"], [_, 2019, 2020, 2019, 2020]],
            "A1:A2 B1:C1 D1:E1",
            "t|a 2019|a 2020|b 2019|b 2020",
        ),
    ],
)
def test_headers_of_several_rows(read, head, merged, columns):
    table = read(sheet_of([*head, [1, 2, 3, 4, 5], [2, 6, 7, 8, 9]], merged))
    assert ("|".join(table.columns), len(table)) == (columns, 2)


def test_a_merged_year_is_repeated_but_a_merged_count_is_not(read):
    rows = [["town", "year", "week", "n"], ["A", 2020, 1, 9], [_, _, 2], [_, 2021, 1, 5]]
    table = read(sheet_of([*rows, [], ["Source: none"]], "A2:A4 B2:B3 D2:D3 A6:D7"))
    assert (table.labels("town"), table.labels("year")) == (["A"] * 3, ["2020", "2020", "2021"])
    assert_array_equal(table.numbers("n"), [9, np.nan, 5])
    assert [note.code for note in table.notes] == ["W415", "N402"]


def test_a_label_left_blank_below_its_first_row_is_pointed_out(read):
    table, found = read("t,town,n\n1,A,1\n2,,2\n1,B,3\n"), []
    assert rows_where(table, {"town": "A"}, found) == [0]
    assert [(each.code, each.place.line) for each in found] == [("W412", 3)]


def test_hidden_rows_are_read_with_a_note(read):
    table = read(sheet_of([["t", "n"], [1, 4], [2, 5], [3, 7]], hidden=[3, 9]))
    assert table.numbers("n").tolist() == [4, 5, 7]
    assert [(note.code, note.place.line) for note in table.notes] == [("N414", 3)]


def test_days_shown_as_months_stay_days():
    times = read_table(CASES / "days_shown_as_months.xlsx").times("date")
    assert_array_equal(times.values, date(2020, 2, 28).toordinal() + np.arange(5))


def test_one_day_shown_as_a_month_and_days_across(read):
    days = [date(2020, 2, 29), date(2020, 3, 1), date(2020, 3, 2)]
    down = read(sheet_of([["date", "n"], *([day, 1] for day in days)], months="A3"))
    across = read(sheet_of([["town", *days], ["A", 1, 2, 3]], months="B1 C1 D1"))
    assert down.labels("date") == list(across.columns[1:]) == list(map(str, days))
