import pytest
from commandline import run_command

MODEL = """
time 0 to 1
param k = 1
-> R : k
measure size = final(R)
scenario two: k = 2
scenario three: k = 3
"""


@pytest.mark.parametrize(
    ("options", "size", "warning"),
    [
        ("--scenario two --scenario=three", 3, "--scenario is given 2 times"),
        ("--until 2 --until 4 --until 5", 5, "--until is given 3 times"),
    ],
)
def test_an_option_that_takes_one_value_warns_when_repeated(save, options, size, warning):
    result = run_command("measure", save(MODEL), *options.split())
    assert float(result.rows()[0]["value"]) == pytest.approx(size)
    assert result.err.startswith(f"warning W512: {warning}")


@pytest.mark.parametrize(
    "command", ["compare --scenario two --scenario three", "measure --json --json --set k=2"]
)
def test_lists_and_flags_may_be_repeated(save, command):
    result = run_command(*command.split(), save(MODEL))
    assert (result.status, result.err) == (0, "")
