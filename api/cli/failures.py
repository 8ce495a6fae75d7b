"""The message and exit status of each way to fail. Status 1 is a verdict, so no failure may end with it."""

import os
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import click

import dsps
from dsps.cli.messages import show_error, show_model_error

BAD_INPUT, NOTHING_TO_SHOW = 2, 3
READER_LEFT = 141  # what a shell reports of any program whose pipe was closed


@contextmanager
def reporting_failures() -> Iterator[None]:
    try:
        try:
            yield
        finally:
            if sys.stdout:
                sys.stdout.flush()  # here, where its failure can be reported
    except (click.UsageError, click.exceptions.Exit, SystemExit):
        raise
    except BrokenPipeError:
        _discard_output()
        raise SystemExit(READER_LEFT) from None
    except BaseException as error:
        problem, status = _explained(error)
        with suppress(OSError):  # standard error may be closed or full too
            if isinstance(error, dsps.ModelError):
                show_model_error(error)
            else:
                show_error(problem)
        raise SystemExit(status) from None


def _explained(error: BaseException) -> tuple[str, int]:
    match error:
        case dsps.ModelError() | dsps.InputError() | dsps.OutsideSetError() | click.ClickException():
            return str(error), BAD_INPUT
        case OSError():
            return f"{error.filename}: {error.strerror}" if error.filename else str(error), BAD_INPUT
        case RecursionError():
            return "the model is nested too deeply for this method", BAD_INPUT
        case dsps.SolveError():
            return str(error), NOTHING_TO_SHOW
        case MemoryError():
            return "out of memory; set --memory-limit, or make the problem smaller", NOTHING_TO_SHOW
        case KeyboardInterrupt() | click.Abort():
            return "stopped by Ctrl-C", NOTHING_TO_SHOW
    frame = traceback.extract_tb(error.__traceback__)[-1]
    place = "/".join(Path(frame.filename).parts[-2:])
    return (
        f"dsps itself failed, which says nothing about the model; please report it: "
        f"{type(error).__name__} at {place}:{frame.lineno}: {error}",
        NOTHING_TO_SHOW,
    )


def _discard_output() -> None:
    """Python flushes the streams once more as it ends, and would complain."""
    for stream in (sys.stdout, sys.stderr):
        with suppress(OSError), open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())
