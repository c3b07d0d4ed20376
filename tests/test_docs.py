"""Run the examples in the README and the manual, page by page, in a scratch folder.

```cm           a whole model; `# file: name.cm` on its first line saves it for later examples
```csv name     a table to save
```python       run in order; a block that starts with >>> is checked as a doctest
```console      `$ compartmentc ...`, then lines that its output must have, in order; ... skips
"""

import doctest
import re
import shlex
import sys
from pathlib import Path

import pytest
from commandline import run_command

import compartmentc as cc

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*) *(.*?)\n(.*?)^\1```", re.MULTILINE | re.DOTALL)

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


@pytest.mark.slow
@each_page
@pytest.mark.filterwarnings("ignore::compartmentc.CompartmentcWarning")
def test_the_examples_work(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    text = page.read_text("utf-8")
    names = {"__name__": "__main__"}
    try:
        for fence in FENCE.finditer(text):
            indent, kind, file, body = fence.groups()
            body = re.sub(f"(?m)^{indent}", "", body)
            try:
                run_example(kind, file, body, names)
            except BaseException as error:
                error.add_note(f"In {page.name}, line {text.count(chr(10), 0, fence.start()) + 1}")
                raise
    finally:
        forget_modules_in(tmp_path)


@each_page
def test_the_links_lead_somewhere(page):
    prose = re.sub(r"`[^`]*`", "", FENCE.sub("", page.read_text("utf-8")))
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text("utf-8")
    assert [page.name for page in PAGES[1:] if f"{page.relative_to(ROOT)})" not in readme] == []


@pytest.mark.parametrize(
    "session",
    [
        "$ compartmentc check sir\nsir: some errors",
        "$ compartmentc check nowhere.cm",
        "$ compartmentc simulate sir --times 0\n0,10000,1,0\nt,S,I,R",
        "$ compartmentc simulate sir --times 0\n0,10000,1",
    ],
)
def test_a_wrong_example_is_caught(session):
    with pytest.raises(AssertionError):
        run_example("console", "", session, {})


def run_example(kind, file, body, names):
    if kind == "cm":
        if saved := re.match(r"# file: (\S+)", body):
            Path(saved[1]).write_text(body, "utf-8")
        cc.parse(body)
    elif kind == "csv" and file:
        Path(file.strip()).write_text(body, "utf-8")
    elif kind == "python" and body.startswith(">>>"):
        run_doctest(body, names)
    elif kind == "python":
        exec(compile(body, "<example>", "exec"), names)
    elif kind == "console":
        for command in re.split(r"(?m)^\$ ", body.replace("\\\n", " "))[1:]:
            check_command(*command.splitlines())


def run_doctest(body, names):
    test = doctest.DocTestParser().get_doctest(body, names, "example", None, 0)
    runner = doctest.DocTestRunner(
        verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE
    )
    complaints = []
    runner.run(test, out=complaints.append, clear_globs=False)
    assert not complaints, "".join(complaints)
    names.update(test.globs)


def check_command(command, *shown):
    program, *arguments = shlex.split(command, comments=True)
    assert program == "compartmentc", "other commands belong in a ```sh block"
    saved = None
    if arguments[-2:-1] == [">"]:
        *arguments, _, saved = arguments

    # A ruled table is what a terminal shows.
    terminal = "# on a terminal" in command or any("───" in line for line in shown)
    result = run_command(*arguments, terminal=terminal)
    if saved:
        Path(saved).write_text(result.out, "utf-8")

    shows_error = any(line.lower().startswith("error") for line in shown)
    assert (result.status != 0) == shows_error, f"$ {command}\n{result.both}"
    remaining = (" ".join(line.split()) for line in result.both.splitlines())
    for line in shown:
        pattern = ".*".join(map(re.escape, " ".join(line.split()).split("...")))
        if pattern not in ("", ".*"):
            found = any(re.fullmatch(pattern, real) for real in remaining)
            assert found, f"$ {command}\ndoes not print\n{line}\nbut\n{result.both}"


def forget_modules_in(folder):
    for name, module in list(sys.modules.items()):
        file = getattr(module, "__dict__", {}).get("__file__")
        if file and folder in Path(file).resolve().parents:
            del sys.modules[name]
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")
