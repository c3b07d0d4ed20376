from datetime import date

import pytest


def column(*cells, header="when"):
    return f"{header};n\n" + "".join(f"{cell};1\n" for cell in cells)


def understood(times):
    return times.kind, [date.fromordinal(int(day)).isoformat() for day in times.values]


@pytest.mark.parametrize(
    "cell",
    [
        *("2020-03-24", "2020/3/24", "2020.03.24", "20200324", "24.03.2020", "24/3/2020"),
        *("3/24/2020", "3/24/20", "24 Mar 2020", "24-Mar-20", "24MAR2020", "March 24th, 2020"),
        *("Tuesday, March 24, 2020", "24. März 2020", "24 марта 2020", "24 de marzo de 2020"),
        *("2020-03-24T00:00:00Z", "3/24/2020 12:00:00 AM", "2020-W13-2"),
    ],
)
def test_days(read, cell):
    times = read(column(cell)).times("when")
    assert (times.kind, times.values.tolist()) == ("day", [date(2020, 3, 24).toordinal()])


def test_a_time_of_day_adds_its_fraction(read):
    times = read(column("2020-03-24 06:00", "2020-03-24 6:00 PM")).times("when")
    assert (times.values % 1).tolist() == [0.25, 0.75]


@pytest.mark.parametrize("cell", ["2020-02", "2/2020", "02.2020", "Feb 2020", "2020M02"])
def test_a_month_stands_at_its_last_day(read, cell):
    assert understood(read(column(cell)).times("when")) == ("month", ["2020-02-29"])


@pytest.mark.parametrize("cell", ["202002", "Feb-20", "2020.02"])
def test_a_header_can_name_months(read, cell):
    times = read(column(cell, header="Month")).times("month")
    assert understood(times) == ("month", ["2020-02-29"])


@pytest.mark.parametrize("cells", [[2008, 2009], [0, 0.5], [2020.25, 2020.75], [100000, 200001]])
def test_plain_numbers(read, cells):
    times = read(column(*cells)).times("when")
    assert (times.kind, times.values.tolist()) == ("number", cells)


def test_the_order_of_day_and_month_is_never_guessed(read, refusal):
    text = column("03/03/2020", "03/04/2020")
    error = refusal(read(text).times, "when")
    assert (error.code, error.place.line) == ("E418", 3)
    assert error.hint == 'Set the option dates to "dmy" or "mdy".'
    assert understood(read(text, dates="dmy").times("when"))[1][1] == "2020-04-03"
    assert understood(read(text, dates="mdy").times("when"))[1][1] == "2020-03-04"


@pytest.mark.parametrize("cell", ["2020-W53", "2020w53", "202053", "2020-53", "KW 53/2020"])
def test_week_conventions(read, refusal, cell):
    # 3 January 2021 ends ISO week 53 and starts MMWR week 1; both give 2020 a week 53.
    assert understood(read(column(cell), weeks="iso").times("when")) == ("week", ["2021-01-03"])
    assert understood(read(column(cell), weeks="mmwr").times("when")) == ("week", ["2021-01-02"])
    assert refusal(read(column(cell)).times, "when").code == "E419"


@pytest.mark.parametrize(
    ("header", "cell", "end"),
    [
        ("week", "2015-W53", "2016-01-03"),
        ("week", "2014-W53", "2015-01-03"),
        ("MMWR week", "2021-01", "2021-01-09"),
        ("iso_week", "2021-01", "2021-01-10"),
    ],
)
def test_a_week_53_or_the_header_settles_the_convention(read, header, cell, end):
    assert understood(read(column(cell, header=header)).times(header)) == ("week", [end])


@pytest.mark.parametrize(
    ("text", "columns", "expected"),
    [
        ("Year,Week\n2014,53\n2015,1\n", "YEAR+WEEK", ("week", ["2015-01-03", "2015-01-10"])),
        ("year,month\n2021,2\n", "year+month", ("month", ["2021-02-28"])),
        ("y,m\n2021,Feb\n", "y+m", ("month", ["2021-02-28"])),
        ("y,m,d\n2021,2,3\n", "y+m+d", ("day", ["2021-02-03"])),
    ],
)
def test_joined_columns(read, text, columns, expected):
    assert understood(read(text).times(columns)) == expected


@pytest.mark.parametrize(
    ("cells", "code", "line"),
    [
        (["2020-03-01", ""], "E416", 3),
        (["1", "NA"], "E416", 3),
        (["2021-02-28", "2021-02-29"], "E417", 3),
        (["2020-03-01", "soon", "2020-03-03"], "E417", 3),
        (["2020-03-01", "2020-03-02", "2020-04"], "E417", 4),
        (["2020-03-01", "43892"], "E417", 3),
        (["2019-W52", "2019-W53"], "E417", 3),
        (["13/03/2020", "03/14/2020"], "E418", 3),
        (["2015-W53", "2014-W53"], "E419", 2),
        (["202001", "202002"], "E420", 2),
        (["2020.01", "2020.02"], "E420", 2),
        (["Mar-20", "Mar-21"], "E420", 2),
    ],
)
def test_refused_times(read, refusal, cells, code, line):
    error = refusal(read(column(*cells)).times, "when")
    assert (error.code, error.place.line) == (code, line)


def test_a_spreadsheet_serial_is_not_a_plain_time(read, refusal):
    assert refusal(read(column(43892, 43893, header="Date")).times, "date").code == "E420"


def test_a_word_that_begins_with_iso_states_no_convention(read, refusal):
    table = read(column("2021-W01", header="isolation_week"))
    assert refusal(table.times, "isolation_week").code == "E419"
