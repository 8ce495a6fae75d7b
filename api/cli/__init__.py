"""The command line. Commands import what they need when they run, so that `dsps check` starts quickly."""

import gc
import io
import os
import sys
import warnings
from typing import Any

import click

import dsps
from dsps.cli import minimal_command, model_commands, result_commands, solve_commands, sweep_command
from dsps.cli.failures import reporting_failures
from dsps.cli.messages import show_warnings


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        with reporting_failures():
            return super().parse_args(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with reporting_failures():
            return super().invoke(ctx)


@click.command()
@click.argument("shell", type=click.Choice(["bash", "zsh", "fish"]))
def completion(shell: str) -> None:
    """Print the script that completes dsps commands in a shell."""
    from click.shell_completion import get_completion_class

    if script := get_completion_class(shell):
        click.echo(script(commands, {}, "dsps", "_DSPS_COMPLETE").source())


@click.group(
    cls=_Commands,
    commands=[
        *solve_commands.COMMANDS,
        minimal_command.minimal,
        sweep_command.sweep,
        *result_commands.COMMANDS,
        *model_commands.COMMANDS,
        completion,
    ],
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
    warnings.showwarning = lambda message, *_, **__: show_warnings([str(message)])
    os.environ.setdefault("NUMEXPR_NUM_THREADS", "1")  # the methods have threads of their own
    # Importing sympy and numba makes many objects and no garbage; collecting it costs a third of a short run.
    gc.set_threshold(200_000)
    try:
        commands(prog_name="dsps")
    finally:
        gc.freeze()
