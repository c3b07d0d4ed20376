"""Makers of damaged models and tables. Each takes a `random.Random`, so Hypothesis can drive it."""

import io
import os
import re
import zipfile
from pathlib import Path

import openpyxl
from hypothesis import HealthCheck, settings

GOOD = Path(__file__).parent / "language" / "good"


def fuzzing(examples):
    """Quick and repeatable, unless COMPARTMENTC_FUZZ=100 asks for 100 times as many, at random."""
    factor = int(os.environ.get("COMPARTMENTC_FUZZ", "0"))
    return settings(
        max_examples=examples * max(1, factor),
        derandomize=not factor,
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )


NUMBERS = [
    *("0", "1", "2", "-1", "0.5", "-0.0", "1e308", "1e-320", "1e999", "1e18", "171", "9" * 400),
    *("inf", "(0/0)", "(1/0)", "9^9^9^9", "0001-01-01", "9999-12-31", "2021-02-30", "2021-01-05"),
]
_NAMES = ["S", "I", "N", "k", "t", "pi", "R0", "f", "A", "x", "X[a]", "X[1]", "a", "c[a]", "u"]
_FUNCTIONS = "exp log sqrt sin cos tanh abs floor ceil factorial sum"
_OF_A_RUN = "cumulative incidence final peak peak_time first_time baseline"
_BASE = {
    "time": "time 0 to 4 unit day",
    "index": "index a = 1 to 2",
    "k": "param k = 0.5",
    "c": "param c[a] = [1, 2]",
    "x": "let x = k*I",
    "init": "init S = 9",
    "f": "f: S -> I : k*S*I/9",
    "slope": "A' = -A",
    "rest": "compartment S, I, X[a]\nvariable A\nlet N = S + I\ninit I = 1\nparam u = 2 unit week",
}
# Each takes the place of the base model's line, if there is one. ? is a formula and # a number.
_LINES = [
    *(("time", x) for x in ("time # to # step # unit day", "time 0 to 4 unit day start ?")),
    *(("index", x) for x in ("index a = # to #", "index a = #, #")),
    *(("k", x) for x in ("param k = ?", "param k = # in # to #", "param k = ? unit 1/day^#")),
    *(("k", f"param k = 0.5 ~ {x}(#, #)") for x in ("normal", "gamma", "uniform", "lognormal")),
    *(("c", x) for x in ("param c[a] = ?", "param c[a] = [?, ?]")),
    ("x", "let x = ?"),
    ("init", "init S = ?"),
    *(("f", x) for x in ("f: S -> I : ?", "f: # S -> # I : k*S", "f: S -> I : S*(?)")),
    ("slope", "A' = ?"),
    *(("g", x) for x in ("-> X[a] : ?", "X[a] -> X[a+#] : X[a]", "-> X[a] : 1 where ?")),
    *(("jump", x) for x in ("at ?: S -> I : ?", "every ? from ?: -> I : 1")),
    *(("o", x) for x in ("output o = ?", "output o = incidence(f, ?)", "measure o = ?")),
    ("observe", "observe y ~ negbin(?, ?)"),
    ("scenario", "scenario s: k = ?"),
    ("free", "disease_free S = ?"),
]


def odd_model(random):
    """Well formed, with extreme numbers and with formulas where they may make no sense."""

    def filled(match):
        return random.choice(NUMBERS) if match[0] == "#" else _formula(random, random.randint(0, 3))

    changes = random.sample(_LINES, random.randint(1, 2))
    lines = _BASE | {key: re.sub("[?#]", filled, line) for key, line in changes}
    return "\n".join(lines.values())


def _formula(random, depth):
    if not depth:
        return random.choice(random.choice([NUMBERS, NUMBERS[:5], _NAMES, _NAMES[:5]]))
    forms = [
        *(f"(? {sign} ?)" for sign in "+-*/^"),
        *("-?", "min(?, ?)", "max(?, ?)", "mod(?, ?)", "sum(? for a in a)", "sum(?*b for b in a)"),
        *(f"(? if ? {sign} ? else ?)" for sign in ("<", ">=", "==")),
        *("(? if t > ? else ?)", "(? if not ? < ? < ? or ? > ? else ?)", "value_at(?, ?)"),
        *[f"{random.choice(_FUNCTIONS.split())}(?)"] * 6,
        f"{random.choice(_OF_A_RUN.split())}(?)",
    ]
    return re.sub(r"\?", lambda _: _formula(random, random.randrange(depth)), random.choice(forms))


_MODEL = (GOOD / "every_statement.cm").read_text("utf-8")
_WORDS = re.findall(r'"[^"\n]*"|[\w.-]*\w|->|!=|\n|\S', _MODEL)
_STRAYS = ["", '""', '"\\"', '"."', "\0", "\ud800", "٣", "ſ", "\u0301", "__import__", "{", "%"]


def damaged_model(random):
    """The model that has every statement, with a few words swapped, lost or repeated."""
    words = list(_WORDS)
    for _ in range(random.randint(1, 2)):
        place = random.randrange(len(words))
        is_number = words[place][:1].isdigit()
        alike = (
            NUMBERS if is_number else [x for x in _WORDS if x.isalpha() == words[place].isalpha()]
        )
        words[place] = random.choice(random.choice([alike, alike, alike, _WORDS, _STRAYS]))
    return " ".join(words)


_TABLES = [
    "date,age,cases\n2020-03-01,child,1.5\n2020-03-08,adult,2\n2020-03-15,child,NA\n",
    'Отчёт\n\nдата;"n, all";%\n;(people);\n31.01.2020;1 200,5;5%\n29.02.2020;-;7%\nИтого;1200;\n',
    "year\tweek\tcases\n2020\t52\t1,200\n2020\t53\t<5\n2021\t1\t7*\n",
    "t cases\n0 1e3\n1 2\n",
    "month|n\nJan 2020|1\nFeb 2020|2\n",
    "week,n\n2020-W53,1\n2021-W01,2\n",
    "age,1/22/20,1/23/20\nchild,1,2\nadult,3,4\n",
]
_CELLS = [
    *NUMBERS,
    *("", " ", '"', "\0", "\r", "\n", "\n\n", ",", ";", "\t", "#", "sep=;\n", "nan", "٣", "²", "½"),
    *("0000", "9999", "53", "54", "13", "2020-W00", "9999-W53", "0001-W01", "2020Q5", "9999-12"),
    *("43891", "1.234", "1,2,3", "1e", "−5", "(5)", "$5", "=1+1", "31/12/99", "24:00", "T25:61+99"),
    *("date", "year", "month", "week", "day", "Total", "9" * 5000, "Dec", "\ufeff"),
]


def damaged_table(random):
    """The bytes of a text file or a workbook, with damaged cells and at times damaged bytes."""
    if random.random() < 0.15:
        return _damaged_workbook(random)
    parts = re.split(random.choice([r"([,;\t|\n])", r"(\W)"]), random.choice(_TABLES))
    for _ in range(random.randint(1, 4)):
        parts[random.randrange(len(parts))] = random.choice(_CELLS)
    encoding = random.choice(["utf-8"] * 6 + ["utf-16", "utf-16-be", "utf-32", "cp1251"])
    return _damaged_bytes(random, "".join(parts).encode(encoding, "replace"))


def _damaged_workbook(random):
    book, whole, damaged = openpyxl.Workbook(), io.BytesIO(), io.BytesIO()
    for row in (["date", "n"], [43891, 1.5], [43892, "2"]):
        book.active.append(row)
    book.active["A2"].number_format = book.active["A3"].number_format = "yyyy-mm-dd"
    book.save(whole)
    with zipfile.ZipFile(whole) as old, zipfile.ZipFile(damaged, "w") as new:
        chosen = random.choice([*old.namelist(), *["xl/worksheets/sheet1.xml"] * 20])
        for name in old.namelist():
            parts = re.split(r'(?<=[">])([\w.:]+)(?=["<])', old.read(name).decode())
            if name == chosen and len(parts) > 1:
                value = random.choice([*NUMBERS, "", "b", "d", "e", "s", "XFD1048576", "A1:Z9"])
                parts[random.randrange(1, len(parts), 2)] = value
            new.writestr(zipfile.ZipInfo(name), "".join(parts))
    return _damaged_bytes(random, damaged.getvalue())


def _damaged_bytes(random, data):
    if random.random() < 0.8:
        return data
    place = random.randrange(len(data) + 1)
    return data[:place] + random.randbytes(2) + data[place + random.choice([0, 2, len(data)]) :]
