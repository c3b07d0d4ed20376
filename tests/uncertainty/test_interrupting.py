import contextlib
import os
import select
import signal
import subprocess
import sys
import time

import pytest

pty = pytest.importorskip("pty")

# Each run takes millions of steps, so no chunk ends while the test waits.
SLOW = """
time 0 to 400000 step 400000
param w in 0.9 to 1.1
index copy = 1 to 300
variable x[copy], y[copy]
init x[copy] = 1
x[copy]' = w*y[copy]
y[copy]' = -w*x[copy]
"""


@pytest.mark.slow
def test_ctrl_c_stops_the_chunks_under_way_and_clears_the_bar(tmp_path):
    (tmp_path / "slow.cm").write_text(SLOW)
    command = [sys.executable, "-m", "compartmentc", "uncertainty", "slow.cm", "--seed", "1"]
    ours, theirs = pty.openpty()
    process = subprocess.Popen(
        [*command, "--runs", "100000", "--threads", "2", "-o", "out.csv"],
        cwd=tmp_path,
        stderr=theirs,
        env=os.environ | {"TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    os.close(theirs)
    shown, deadline = b"", time.monotonic() + 180
    try:
        while b"0%" not in shown:
            assert time.monotonic() < deadline and process.poll() is None, shown
            if select.select([ours], [], [], 0.1)[0]:
                shown += os.read(ours, 65536)
        process.send_signal(signal.SIGINT)
        assert process.wait(20) == 130
        with contextlib.suppress(OSError):
            while more := os.read(ours, 65536):
                shown += more
    finally:
        process.kill()
        process.wait()
        os.close(ours)
    assert b"Traceback" not in shown
    assert shown.rfind(b"\x1b[?25h") > shown.rfind(b"\x1b[?25l"), "the cursor is shown again"
    assert [path.name for path in tmp_path.iterdir()] == ["slow.cm"]
