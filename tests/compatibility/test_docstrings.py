"""Whatever is public says what it is."""

import inspect

from public_interface import public_values


def test_every_public_class_function_method_and_property_has_a_docstring():
    checked = {name: _unwrapped(value) for name, value in public_values()}
    checked = {name: value for name, value in checked.items() if _is_ours(value)}
    assert {"compartmentc.Model", "compartmentc.Model.name", "compartmentc.Fit.measures"} <= {
        *checked
    }
    assert [name for name, value in checked.items() if not _has_docstring(value)] == []


def _unwrapped(value):
    """The function of a property, a cached property or a class method."""
    for attribute in ("fget", "func", "__func__"):
        value = getattr(value, attribute, value)
    return value


def _is_ours(value):
    """Fields come as their annotations, such as `float`, which are not to be checked."""
    is_definition = inspect.isclass(value) or inspect.isfunction(value)
    return is_definition and value.__module__.startswith("compartmentc")


def _has_docstring(value):
    # A dataclass or a named tuple that has none is given its signature instead.
    return bool(value.__doc__) and not value.__doc__.startswith(f"{value.__name__}(")
