"""Options that several commands take together, declared once."""

import functools
import inspect
import typing
from collections.abc import Callable
from typing import Annotated, Any

Command = Callable[..., Any]


class Group:
    """`name: Annotated[T, Group(gather)]` takes the options of `gather`, and gets its result."""

    def __init__(self, gather: Callable[..., Any]) -> None:
        self.gather = with_groups(gather)
        self.parameters = inspect.signature(self.gather).parameters


def with_groups(command: Command) -> Command:
    """The command with each group's options in the place of the group, as Typer needs it."""
    groups: dict[str, Group] = {}
    parameters: list[inspect.Parameter] = []
    for name, parameter in inspect.signature(command).parameters.items():
        marks = typing.get_args(parameter.annotation)
        if typing.get_origin(parameter.annotation) is Annotated and isinstance(marks[1], Group):
            groups[name] = marks[1]
            parameters += groups[name].parameters.values()
        else:
            parameters.append(parameter)

    @functools.wraps(command, updated=())
    def spelled_out(**given: Any) -> Any:
        taken = {x: {y: given.pop(y) for y in group.parameters} for x, group in groups.items()}
        gathered = {name: groups[name].gather(**options) for name, options in taken.items()}
        return command(**given, **gathered)

    named = [parameter.replace(kind=parameter.KEYWORD_ONLY) for parameter in parameters]
    spelled_out.__signature__ = inspect.Signature(named)  # type: ignore[attr-defined]
    spelled_out.__annotations__ = {each.name: each.annotation for each in named}
    return spelled_out
