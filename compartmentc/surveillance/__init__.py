"""Statistics that need no model file: hidden populations, back-calculation, forecasts, regression.

The names in `__all__` are the public interface. The modules are not.
"""

from importlib import import_module
from typing import Any

# Each module is imported on first use, so that a command loads only what it needs.
_HOMES: dict[str, str] = {}

__all__: list[str] = []


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
