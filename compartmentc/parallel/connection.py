"""Reach a Dask scheduler, and make sure that its machines would compute what this one does."""

import pkgutil
from types import ModuleType
from typing import Any

from compartmentc.diagnostics import CompartmentcError, fail, refuse
from compartmentc.version import VERSION

CONNECT_SECONDS = 10.0

# Looked up by the standard library, so that a machine without compartmentc can answer too.
_VERSION_NAME = "compartmentc.version:VERSION"


def dask() -> ModuleType:
    try:
        import distributed
    except ImportError:
        hint = "Install it with: pip install 'compartmentc[cluster]'"
        raise refuse("E681", "a cluster needs Dask, which is not installed", hint=hint) from None
    return distributed


def connect(client: Any) -> Any:
    """The client itself, or a new one if it is an address."""
    client_class = dask().Client
    hint = "Give a distributed.Client, or an address such as tcp://127.0.0.1:8786."
    if isinstance(client, client_class):
        if client.asynchronous or client.status != "running":
            state = "asynchronous" if client.asynchronous else client.status
            raise refuse("E680", f"the Dask client is {state}", hint=hint)
        return client
    if not isinstance(client, str):
        raise refuse("E680", f"scheduler cannot be a {type(client).__name__}", hint=hint)
    if not _is_address(client):
        raise refuse("E680", f"'{client}' is not the address of a scheduler", hint=hint)

    try:
        return client_class(client, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, RuntimeError, TypeError, ValueError, AssertionError) as error:
        reason = f"no answer in {CONNECT_SECONDS:g} s" if isinstance(error, OSError) else error
        hint = "Use the address that 'dask scheduler' prints after 'Scheduler at'."
        raise fail("E682", f"cannot reach a scheduler at {client}: {reason}", hint=hint) from None


def check_versions(client: Any) -> None:
    try:
        found = client.run_on_scheduler(pkgutil.resolve_name, _VERSION_NAME)
    except ImportError:
        found = None
    answers = client.run(pkgutil.resolve_name, _VERSION_NAME, on_error="return")
    machines = {"the scheduler": found} | {f"the worker {x}": answers[x] for x in sorted(answers)}
    for machine, version in machines.items():
        # A worker that has just died is no obstacle.
        if version != VERSION and not isinstance(version, OSError):
            raise mismatch(machine, version if isinstance(version, str) else None, VERSION)


def mismatch(machine: str, found: str | None, wanted: str) -> CompartmentcError:
    has = f"compartmentc {found}" if found else "no compartmentc"
    hint = f"Install compartmentc[cluster]=={wanted} there, and start it again."
    return refuse("E683", f"{machine} has {has}, but the client has {wanted}", hint=hint)


def _is_address(text: str) -> bool:
    scheme, _, location = text.rpartition("://")
    host, _, port = location.rpartition(":")
    has_port = port.isascii() and port.isdigit() and len(port) <= 5 and 0 < int(port) < 65536
    return scheme in ("", "tcp", "tls") and bool(host.strip()) and has_port
