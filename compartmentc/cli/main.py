"""The entry point: whatever happens, the user gets a message and an exit status."""

import os
import signal
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from compartmentc.cli.streams import prepare_streams, print_diagnostics, show, tell
from compartmentc.diagnostics import CompartmentcError, Diagnostic, InputError

DONE, FAILED, WRONG_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    prepare_streams()
    try:
        with _signals_as_interrupts(), print_diagnostics():
            status = _run(arguments)
        # Flush what Typer printed, while a write error can still be reported.
        show([])
    except CompartmentcError as error:
        tell(str(error))
        return WRONG_INPUT if isinstance(error, InputError) else FAILED
    except KeyboardInterrupt:
        return INTERRUPTED
    except BrokenPipeError:
        return DONE
    except Exception as error:
        if os.environ.get("COMPARTMENTC_TRACEBACK"):
            raise
        tell(str(_unexpected_error(error)))
        return FAILED
    return status


@contextmanager
def _signals_as_interrupts() -> Iterator[None]:
    """By default SIGTERM and SIGHUP end the process before it removes its temporary files."""
    names = ("SIGTERM", "SIGHUP") if threading.current_thread() is threading.main_thread() else ()
    available = (getattr(signal, name) for name in names if hasattr(signal, name))
    # One that is ignored, as under nohup, stays so.
    replaced = [number for number in available if signal.getsignal(number) == signal.SIG_DFL]
    for number in replaced:
        signal.signal(number, signal.default_int_handler)
    try:
        yield
    finally:
        for number in replaced:
            signal.signal(number, signal.SIG_DFL)


def _run(arguments: Sequence[str] | None) -> int:
    from compartmentc.cli.app import app

    try:
        app(sys.argv[1:] if arguments is None else arguments, prog_name="compartmentc")
    except SystemExit as exit:
        return int(exit.code or DONE)
    return DONE


def _unexpected_error(error: Exception) -> Diagnostic:
    if isinstance(error, MemoryError):
        return Diagnostic("E508", "out of memory", hint="Ask for fewer times or sensitivities.")
    if isinstance(error, OSError):
        return Diagnostic("E503", f"the system refused: {error}")
    hint = "Please report it. COMPARTMENTC_TRACEBACK=1 in the environment shows where it arose."
    message = f"a fault in compartmentc: {type(error).__name__}: {error}"
    return Diagnostic("E509", message, hint=hint)
