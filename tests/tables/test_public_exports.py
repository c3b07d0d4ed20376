"""Files as health agencies publish them. They are not ours to ship, so these tests may skip."""

import os
from datetime import date
from pathlib import Path

import numpy as np
import pytest

from compartmentc.tables import read_table

FOLDER = os.environ.get("COMPARTMENTC_OUTSIDE_DATA", "")
pytestmark = pytest.mark.skipif(not FOLDER, reason="COMPARTMENTC_OUTSIDE_DATA is not set")


def test_rki_nowcast():
    table = read_table(Path(FOLDER, "messy_rki_nowcast_2021.csv"))
    days, cases = table.times("Datum").values, table.numbers(table.columns[1])
    assert days.tolist() == [date(2020, 3, 2).toordinal() + n for n in range(360)]
    assert (cases.sum(), cases.max()) == (2_411_556, 28_019)
    assert days[cases.argmax()] == date(2020, 12, 14).toordinal()

    four_days = np.convolve(cases, np.ones(4), "valid")
    published = table.numbers("Schätzer_Reproduktionszahl_R")[7:]
    assert published == pytest.approx(four_days[4:] / four_days[:-4], abs=0.006)


def test_sentinelles():
    table = read_table(Path(FOLDER, "messy_sentinelles_ili_france.csv"))
    weeks, cases = table.times("week"), table.numbers("inc")
    assert (weeks.kind, len(table)) == ("week", 1832)
    assert set(np.diff(weeks.values)) == {-7}
    assert (cases.sum(), cases.max()) == (113_099_387, 1_001_824)
    assert weeks.values[cases.argmax()] == date.fromisocalendar(1988, 50, 7).toordinal()


def test_cdc_ilinet():
    table = read_table(Path(FOLDER, "messy_cdc_ilinet_national.csv"))
    weeks = table.times("YEAR+WEEK")
    assert (weeks.kind, len(table)) == ("week", 1179)
    assert set(np.diff(weeks.values)) == {7}
    assert weeks.values[-1] == date(2020, 5, 2).toordinal()
    assert table.numbers("ILITOTAL").sum() == 12_648_227
    assert (table.numbers("total patients") == 0).sum() == 95


def test_isciii():
    table = read_table(Path(FOLDER, "messy_isciii_covid_spain_2020.csv"))
    assert (len(table), len(set(table.labels("CCAA Codigo ISO")))) == (760, 19)
    last = table.select(
        np.flatnonzero(table.times("fecha").values == date(2020, 3, 30).toordinal())
    )
    assert (last.numbers("casos").sum(), last.numbers("fallecidos").sum()) == (94_417, 8_189)
    assert [note.code for note in table.notes] == ["N401", "N402"]
