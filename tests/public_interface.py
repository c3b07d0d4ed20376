"""The public names, their arguments, and the commands' options.

Run this file to add what is new to compatibility/interface.txt. It never takes anything out.
"""

import inspect
from pathlib import Path

import typer

import compartmentc
from compartmentc import surveillance
from compartmentc.cli.app import app

LIST = Path(__file__).parent / "compatibility" / "interface.txt"
HEADING = """\
# What users may rely on: each name or command, then its arguments.
# 1:x is the first positional argument, and x! is required.
"""


def current():
    found = dict(_commands("compartmentc", typer.main.get_command(app)))
    for name, value in public_values():
        found[name] = _arguments(value) if inspect.isfunction(value) else []
    return found


def pinned():
    lines = (line for line in LIST.read_text("utf-8").splitlines() if not line.startswith("#"))
    return {name: rest.split() for name, _, rest in (line.partition(" = ") for line in lines)}


def breaches(then, now):
    """Whatever would stop a script that was written for `then`."""
    for name, arguments in then.items():
        if name not in now:
            yield f"{name} is gone"
            continue
        offered = {x.rstrip("!") for x in now[name]}
        offered |= {x.partition(":")[2] for x in offered}
        yield from (f"{name} lost {x}" for x in arguments if x.rstrip("!") not in offered)
        required = (x for x in now[name] if x.endswith("!"))
        yield from (f"{name} now needs {x}" for x in required if x not in arguments)


def public_values():
    """Each name with its value. A field of a class has its annotation as its value."""
    for package in (compartmentc, surveillance):
        for name in package.__all__:
            value = getattr(package, name)
            yield f"{package.__name__}.{name}", value
            for member, its_value in _members(value) if inspect.isclass(value) else ():
                yield f"{package.__name__}.{name}.{member}", its_value


def _members(kind):
    found = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("compartmentc"):
            found |= vars(base) | inspect.get_annotations(base)
    return [(name, value) for name, value in found.items() if not name.startswith("_")]


def _arguments(function):
    parameters = [x for x in inspect.signature(function).parameters.values() if x.name != "self"]
    words = []
    for position, each in enumerate(parameters, 1):
        if each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD):
            words.append("*" if each.kind is each.VAR_POSITIONAL else "**")
        else:
            place = "" if each.kind is each.KEYWORD_ONLY else f"{position}:"
            words.append(place + each.name + "!" * (each.default is each.empty))
    return words


def _commands(name, command):
    words, position = [], 0
    for each in command.params:
        if each.param_type_name == "argument":
            position += 1
            spellings = [f"{position}:{each.metavar}"]
        else:
            spellings = [*each.opts, *each.secondary_opts]
        words += [spelling + "!" * each.required for spelling in spellings]
    yield name, words
    for word, subcommand in getattr(command, "commands", {}).items():
        yield from _commands(f"{name} {word}", subcommand)


if __name__ == "__main__":
    now = current()
    if broken := list(breaches(pinned(), now)):
        raise SystemExit("\n".join(broken))
    lines = (" = ".join(filter(None, [name, " ".join(now[name])])) for name in sorted(now))
    LIST.write_text(HEADING + "\n".join(lines) + "\n", "utf-8")
