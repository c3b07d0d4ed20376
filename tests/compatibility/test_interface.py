"""Names, arguments and options may be added, but never removed or renamed."""

import ast
import inspect
import re
from importlib import import_module
from pathlib import Path

import pytest
from public_interface import breaches, current, pinned, public_values

import compartmentc as cc
from compartmentc import surveillance

THEN = {"f": ["1:a!", "2:b", "c"]}


def test_all_that_was_public_still_is():
    assert "--until" in pinned()["compartmentc simulate"]
    assert list(breaches(pinned(), current())) == []


@pytest.mark.parametrize(
    "now",
    [
        {"g": ["1:a!", "2:b", "c"]},
        {"f": ["1:a!", "2:b", "d"]},
        {"f": ["1:a!", "b", "c"]},
        {"f": ["1:a!", "2:new", "3:b", "c"]},
        {"f": ["1:a!", "2:b", "c!"]},
        {"f": ["1:a!", "2:b", "c", "new!"]},
    ],
)
def test_a_breaking_change_is_caught(now):
    assert list(breaches(THEN, now))


def test_additions_pass():
    assert not list(breaches(THEN, {"f": ["1:a", "2:b", "3:c", "new"], "g": ["1:x!"]}))


@pytest.mark.parametrize("package", [cc, surveillance])
def test_type_checkers_see_each_public_name_in_its_module(package):
    tree = ast.parse(Path(package.__file__).read_text("utf-8"))
    imports = (node for node in ast.walk(tree) if isinstance(node, ast.ImportFrom))
    modules = {x.asname: node.module for node in imports for x in node.names if x.asname}
    assert sorted(modules) == package.__all__
    for name, module in modules.items():
        assert getattr(import_module(module), name) is getattr(package, name)


def test_every_class_that_a_user_is_given_is_public():
    sources = (path.read_text("utf-8") for path in Path(cc.__file__).parent.rglob("*.py"))
    ours = {name for source in sources for name in re.findall(r"(?m)^class (\w+)", source)}
    values = dict(public_values())
    public = {value.__name__ for value in values.values() if inspect.isclass(value)}
    leaks = {
        name: hidden
        for name, value in values.items()
        if (hidden := set(re.findall(r"\w+", _type_of(value))) & ours - public)
    }
    assert leaks == {}


def _type_of(value):
    value = getattr(value, "fget", getattr(value, "func", value))
    text = str(value.__annotations__["return"] if inspect.isfunction(value) else value)
    return re.sub(r"(typing|collections|pandas|numpy)[\w.]*", "", text)
