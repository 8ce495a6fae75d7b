"""Errors, warnings and progress, on standard error. Users' text is never read as markup."""

import json
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    from dsps.dsl.diagnostics import Diagnostic, ModelError
    from dsps.runtime.support.budget import Progress, ProgressCallback

_COLOURS = {"error": "red", "warning": "yellow"}


def plain(text: str) -> str:
    from dsps.dsl.diagnostics import printable

    return printable(text)


def show_error(message: str) -> None:
    click.echo(f"{_label('error')} {plain(message)}", err=True)


def show_warnings(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        click.echo(f"{_label('warning')} {plain(sentence)}", err=True)


def show_notes(sentences: Iterable[str]) -> None:
    for sentence in sentences:
        click.echo(f"note: {plain(sentence)}", err=True)


def show_model_error(error: "ModelError") -> None:
    show_diagnostics(error.diagnostics)
    if (count := sum(found.severity == "error" for found in error.diagnostics)) > 1:
        click.echo(f"{count} errors", err=True)


def show_diagnostics(diagnostics: Iterable["Diagnostic"]) -> None:
    for found in diagnostics:
        excerpt = highlighted(found.excerpt) if sys.stderr.isatty() else found.excerpt
        carets = click.style(found.carets, fg=_COLOURS[found.severity], bold=True)
        click.echo(
            f"{plain(found.place)}: {_label(found.severity)} {plain(found.sentence)}\n    {excerpt}\n    {carets}",
            err=True,
        )


def show_json(data: dict[str, Any]) -> None:
    click.echo(json.dumps(data))


def highlighted(text: str) -> str:
    import pygments
    from pygments.formatters.terminal import TerminalFormatter

    from dsps.highlight import DspsLexer

    return str(pygments.highlight(text, DspsLexer(stripnl=False, ensurenl=False), TerminalFormatter()))


@contextmanager
def showing_progress() -> Iterator["ProgressCallback"]:
    """A bar with the time left, on a terminal. Elsewhere only a notice is printed."""
    told: set[str] = set()

    def is_news(event: "Progress") -> bool:
        is_new = event.is_notice and event.stage not in told
        if is_new:
            told.add(event.stage)
        return is_new

    if not sys.stderr.isatty():
        yield lambda event: click.echo(plain(event.stage), err=True) if is_news(event) else None
        return
    from rich import progress
    from rich.console import Console

    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description:<34}", markup=False),
        progress.BarColumn(bar_width=20),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        tasks = {True: bar.add_task("starting", total=None), False: bar.add_task("", total=1, visible=False)}

        def show(event: "Progress") -> None:
            if is_news(event):
                bar.console.print(plain(event.stage), emoji=False, markup=False, highlight=False)
            if event.is_notice:
                return
            for is_open_ended, task in tasks.items():
                bar.update(
                    task,
                    description=event.stage,
                    completed=event.share or 0,
                    visible=is_open_ended == (event.share is None),
                )

        yield show


def _label(severity: str) -> str:
    return click.style(f"{severity}:", fg=_COLOURS[severity], bold=True)
