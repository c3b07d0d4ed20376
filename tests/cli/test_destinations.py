"""One rule says what goes to a pipe, to a terminal and to each kind of file."""

import json

import pytest
from commandline import run_command

from compartmentc.cli.app import COMMANDS, command_name

FINDINGS = [
    "equilibria sis",
    "outbreak sir",
    "takeoff sir",
    "threshold sir --free beta",
    "recapture --method chapman --totals 20,30,10",
]
TABLES = [
    "compare sir --sweep beta=0.3,0.4",
    "uncertainty sir --vary beta=0.3:0.4 --runs 8 --seed 1",
]


@pytest.mark.slow
@pytest.mark.parametrize("line", FINDINGS + TABLES)
def test_the_destination_sets_the_form(line, tmp_path):
    def saved(ending):
        path = tmp_path / f"result.{ending}"
        assert run_command(*line.split(), "-o", path).status == 0
        return path.read_text("utf-8")

    summary, table = saved("txt"), saved("csv")
    assert summary != table
    assert summary.startswith(run_command(*line.split(), terminal=True).out.rstrip())
    assert run_command(*line.split()).out == (table if line in TABLES else summary)
    assert isinstance(json.loads(saved("json"))["warnings"], list)
    assert saved("tex").count("\\\\\n") == len(table.splitlines())


def test_help_lists_each_command_under_its_task():
    sections = run_command("--help").out.split("\n\n")
    for task, commands in COMMANDS.items():
        (section,) = (each for each in sections if each.startswith(f"{task}:"))
        assert all(f"\n  {command_name(command)} " in section for command in commands)
