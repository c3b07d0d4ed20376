import numpy as np
import pytest


def column(*cells):
    return "day;x\n" + "".join(f"{day};{cell}\n" for day, cell in enumerate(cells))


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1.5", "-2e3", "+.5", "3.", "−4"], [1.5, -2000, 0.5, 3, -4]),
        (["1,5", "1.010", "1,5E-2"], [1.5, 1010, 0.015]),
        (["1.010", "2.000.000"], [1010, 2e6]),
        (["1.010", "0.125"], [1.01, 0.125]),
        (["1,010", "1,234.5", "12,34,567"], [1010, 1234.5, 1234567]),
        (["1 010", "2\xa0000", "3\u202f000,5", "4'000"], [1010, 2000, 3000.5, 4000]),
    ],
)
def test_spellings(read, cells, expected):
    assert read(column(*cells)).numbers("x").tolist() == expected


def test_missing_marks(read):
    values = read(column("", "NA", "n/a", ".", "X", "-", "#N/A", "NaN", "7")).numbers("x")
    assert np.isnan(values).tolist() == [True] * 8 + [False]


@pytest.mark.parametrize("cell", ["<5", "12%", "1_0", "inf", "1e999", "1 2", "12*", "1.2.3", "2,5"])
def test_other_text_is_an_error(read, refusal, cell):
    error = refusal(read(column("1.5", cell, "3")).numbers, "x")
    assert (error.code, error.place.line) == ("E414", 3)
    assert cell in error.message


def test_an_ambiguous_mark_needs_the_option(read, refusal):
    text = column("987", "1.010")
    error = refusal(read(text).numbers, "x")
    assert (error.code, error.place.line) == ("E415", 3)
    assert error.hint == 'Set the option decimal to "," or ".".'
    assert read(text, decimal=",").numbers("x")[1] == 1010
    assert read(text, decimal=".").numbers("x")[1] == 1.01


@pytest.mark.parametrize(
    ("text", "expected"),
    [("x;r\n1.010;0,9\n", 1010), ("x;r\n1.010;0.9\n", 1.01), ("x,r\n1.010,1\n", 1.01)],
)
def test_the_rest_of_the_file_is_evidence(read, text, expected):
    assert read(text).numbers("x")[0] == expected


@pytest.mark.parametrize(
    "text",
    [
        "month;x\n03.2020;1.010\n",
        "a;b;x\n0,5;0.5;1.010\n",
        'doses,x\n"1,2",1.010\n',
        'day,x\n1,"1,010"\n',
    ],
)
def test_weak_or_conflicting_evidence_settles_nothing(read, refusal, text):
    assert refusal(read(text).numbers, "x").code == "E415"


def test_full_width_digits(read):
    table = read("t,y\n1,０．２５\n2,－１２\n3,１，２３４．５\n")
    assert table.numbers("y").tolist() == [0.25, -12, 1234.5]
