import subprocess
import sys
from datetime import date

import numpy as np


def test_finding_columns(read, refusal):
    table = read(" New  Cases ,I,i,Rate,RATE\n1,2,3,4,5\n")
    assert table.find("new cases") == "New  Cases"
    assert (table.numbers("I")[0], table.numbers("i")[0]) == (2, 3)
    assert table.find("deaths") is None
    assert refusal(table.find, "rate").code == "E412"
    assert refusal(table.column, "new_cases").hint == "Did you mean 'New  Cases'?"


def test_a_repeated_header_is_refused_only_when_used(read, refusal):
    table = read("day,n,n\n1,2,3\n")
    assert table.numbers("day")[0] == 1
    assert refusal(table.numbers, "n").code == "E412"


def test_labels_stay_as_written(read):
    assert read("code,n\n NA ,1\n007,2\n1.50,3\n").labels("code") == ["NA", "007", "1.50"]


def test_a_selection_keeps_lines_and_conventions(read):
    table = read("Title\ndate;x\n13/04/2020;0,5\n;oops\n03/04/2020;1.010\n")
    last = table.select(np.array([1, 2])).select([1])
    assert (len(last), last.place(0).line) == (1, 5)
    assert last.numbers("x").tolist() == [1010]
    assert last.times("date").values.tolist() == [date(2020, 4, 3).toordinal()]
    assert len(table.select([]).times("date").values) == 0


def test_a_plain_file_loads_no_heavy_library(tmp_path):
    path = tmp_path / "cases.csv"
    path.write_text("date,n\n2020-03-01,1\n")
    script = (
        "import sys; from compartmentc.tables import read_table;"
        "table = read_table(sys.argv[1]); table.times('date'); table.numbers('n');"
        "assert not {'pandas', 'openpyxl', 'charset_normalizer', 'epiweeks'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script, path], check=True)
