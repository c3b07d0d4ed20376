"""The entry point: whatever happens, the user gets a message and an exit status."""

import os
import sys
from collections.abc import Sequence

from compartmentc.cli.streams import flush_output, prepare_streams, remarks_shown, tell
from compartmentc.diagnostics import CompartmentcError, Diagnostic, InputError

DONE, FAILED, WRONG_INPUT, INTERRUPTED = 0, 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    prepare_streams()
    try:
        with remarks_shown():
            status = _run(arguments)
        flush_output()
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
        tell(str(_unforeseen(error)))
        return FAILED
    return status


def _run(arguments: Sequence[str] | None) -> int:
    from compartmentc.cli.app import app

    try:
        app(sys.argv[1:] if arguments is None else arguments, prog_name="compartmentc")
    except SystemExit as exit:
        return int(exit.code or DONE)
    return DONE


def _unforeseen(error: Exception) -> Diagnostic:
    if isinstance(error, MemoryError):
        return Diagnostic("E508", "out of memory", hint="Ask for fewer times or sensitivities.")
    if isinstance(error, OSError):
        return Diagnostic("E503", f"the system refused: {error}")
    hint = "Please report it. COMPARTMENTC_TRACEBACK=1 in the environment shows where it arose."
    return Diagnostic(
        "E509", f"a fault in compartmentc: {type(error).__name__}: {error}", None, hint
    )
