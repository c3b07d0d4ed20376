"""What one thread ignores, the others still hear, then and afterwards."""

import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import compartmentc as cc
from compartmentc import surveillance
from compartmentc.standalone.quiet import ignoring_warnings


def test_overlapping_threads_ignore_only_their_own_warnings():
    entered, leave = threading.Event(), threading.Event()

    def other():
        with ignoring_warnings():
            entered.set()
            leave.wait(10)
            warnings.warn("of the other thread", stacklevel=1)

    with warnings.catch_warnings(record=True, action="always") as heard:
        before, thread = list(warnings.filters), threading.Thread(target=other)
        with ignoring_warnings():
            thread.start()
            entered.wait(10)
            warnings.warn("ignored", stacklevel=1)
        warnings.warn("meanwhile", stacklevel=1)
        leave.set()
        thread.join()
        warnings.warn("afterwards", stacklevel=1)
        assert warnings.filters == before
    assert [str(each.message) for each in heard] == ["meanwhile", "afterwards"]


@pytest.mark.parametrize(
    "call",
    [
        cc.read_data,
        lambda file: surveillance.regress(file, "y ~ t", family="quasipoisson"),
        lambda file: surveillance.forecast(file, order="1,0,0", origins=0),
    ],
)
def test_calls_from_many_threads_leave_the_filters_as_they_were(call, tmp_path):
    file = tmp_path / "data.xlsx"
    counts = np.random.default_rng(0).poisson(50, 40)
    pd.DataFrame({"t": range(40), "y": counts}).to_excel(file, index=False)
    call(file)  # statsmodels adds filters when it is imported.
    before = list(warnings.filters)
    with ThreadPoolExecutor(6) as pool:
        list(pool.map(call, [file] * 12))
    assert warnings.filters == before
