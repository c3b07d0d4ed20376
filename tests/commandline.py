"""Run the command line in this process, which is far quicker than starting another."""

import csv
import io
import json
import os
from contextlib import redirect_stderr, redirect_stdout
from dataclasses import dataclass
from unittest import mock

from compartmentc.cli.main import main


@dataclass
class Result:
    status: int
    out: str
    err: str
    both: str

    def rows(self):
        assert self.status == 0, self.err
        return list(csv.DictReader(io.StringIO(self.out)))

    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out, parse_constant=_not_json)


class _Stream(io.StringIO):
    def __init__(self, both, terminal):
        super().__init__()
        self.both = both
        self.terminal = terminal

    def write(self, text):
        self.both.write(text)
        return super().write(text)

    def isatty(self):
        return self.terminal


def run_command(*arguments, terminal=False):
    both = io.StringIO()
    out, err = _Stream(both, terminal), _Stream(both, terminal)
    environment = mock.patch.dict(os.environ, COLUMNS="100", COMPARTMENTC_TRACEBACK="1")
    with redirect_stdout(out), redirect_stderr(err), environment:
        status = main([str(argument) for argument in arguments])
    return Result(status, out.getvalue(), err.getvalue(), both.getvalue())


def _not_json(word):
    raise AssertionError(f"{word} is not JSON")
