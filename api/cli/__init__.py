"""The command line. Commands import what they need when they run, so that `dsps check` starts quickly."""

import gc
import io
import os
import sys
from typing import Any

import click

import dsps
from dsps.cli import model_commands, result_commands, solve_commands
from dsps.cli.messages import show_error, show_model_error

BAD_INPUT, NOTHING_TO_SHOW = 2, 3


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise  # click ends quietly
        except dsps.ModelError as error:
            show_model_error(error)
            raise SystemExit(BAD_INPUT) from None
        except (dsps.InputError, dsps.OutsideSetError) as error:
            problem, status = str(error), BAD_INPUT
        except OSError as error:
            problem, status = (
                f"{error.filename}: {error.strerror}" if error.filename else str(error),
                BAD_INPUT,
            )
        except RecursionError:
            problem, status = "the model is nested too deeply for this method", BAD_INPUT
        except dsps.SolveError as error:
            problem, status = str(error), NOTHING_TO_SHOW
        except MemoryError:
            problem, status = (
                "out of memory; set --memory-limit, or make the problem smaller",
                NOTHING_TO_SHOW,
            )
        except KeyboardInterrupt:
            problem, status = "stopped by Ctrl-C", NOTHING_TO_SHOW
        show_error(problem)
        raise SystemExit(status)


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script that completes dsps commands in a shell."""
    from click.shell_completion import get_completion_class

    if script := get_completion_class(shell):
        click.echo(script(commands, {}, "dsps", "_DSPS_COMPLETE").source())


@click.group(
    cls=_Commands,
    commands=[*solve_commands.COMMANDS, *result_commands.COMMANDS, *model_commands.COMMANDS, completion],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Start with: dsps run predator_prey",
)
@click.version_option(dsps.__version__, message="dsps %(version)s")
def commands() -> None:
    """From which states does a discrete-time switched system stay safe forever?"""


def main() -> None:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")  # a name such as θ must not fail in a narrow locale
    os.environ.setdefault("NUMEXPR_NUM_THREADS", "1")  # the methods have threads of their own
    # Importing sympy and numba makes many objects and no garbage; collecting it costs a third of a short run.
    gc.set_threshold(200_000)
    try:
        commands(prog_name="dsps")
    finally:
        gc.freeze()
