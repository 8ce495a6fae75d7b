"""`dsps sweep`, and its summary."""

import sys
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import click

import dsps
from dsps.cli import arguments
from dsps.cli.arguments import FILE, check_output, json_option, model_argument, plot_option, set_option
from dsps.cli.messages import plain, show_diagnostics, show_json, showing_progress
from dsps.dsl.settings import BY_METHOD

if TYPE_CHECKING:
    from dsps.runtime.support.budget import ProgressCallback
    from dsps.runtime.sweeps.sweep import Sweep

_MOST_MESSAGES = 10


@click.command()
@model_argument
@click.option(
    "--over",
    "ranges",
    multiple=True,
    required=True,
    metavar="NAME=VALUES",
    help="a=2:5:4, or linspace(2,5,4), is four values from 2 to 5, and b=0.1,0.2 a list. May repeat.",
)
@click.option("--out", type=FILE, metavar="T.csv", help="The table. The same command goes on from its rows.")
@plot_option
@click.option("--results", type=click.Path(file_okay=False), metavar="FOLDER", help="Keep each case's result there.")
@click.option("--workers", type=click.IntRange(min=1), metavar="N", help="Cases at once. Left out: one for each core.")
@arguments.scheduler_option
@arguments.method_option
@arguments.setting_options(*BY_METHOD)
@set_option
@json_option
def sweep(
    model_path: str,
    ranges: tuple[str, ...],
    out: str | None,
    picture_path: str | None,
    results: str | None,
    workers: int | None,
    scheduler: str | None,
    method: str | None,
    overrides: arguments.Overrides,
    as_json: bool,
    **flags: Any,
) -> None:
    """Solve a model for many values of its params. The limits hold for each case."""
    from dsps.runtime.pictures.view import PICTURE_FORMATS
    from dsps.runtime.sweeps.sweep import drawn_params
    from dsps.runtime.sweeps.values import read_values

    check_output(out, model_path)
    check_output(picture_path, model_path, suffixes=PICTURE_FORMATS)
    model, over = arguments.read_model(model_path, overrides), _read_over(ranges, overrides)
    show_diagnostics(model.warnings)
    if picture_path:
        drawn_params(read_values(model, over))
    with showing_progress() as progress:
        options = {
            "method": method,
            "workers": workers,
            "out": out,
            "results": results,
            **arguments.read_settings(flags),
        }
        found = dsps.sweep(model, over, scheduler, progress=_logging(progress), **options)
    if as_json:
        show_json(found.to_dict())
    elif found:
        _show(found, model)
    if picture_path and found:
        found.plot(picture_path)
    if found.unfinished:
        advice = "the same command goes on" if out else "with --out T.csv, a sweep can go on from where it stopped"
        raise dsps.SolveError(f"stopped by Ctrl-C, with {found.unfinished} of the cases left; {advice}")
    if not any(row["guarantee"] for row in found):
        raise dsps.SolveError("no case gave a result")


def _read_over(ranges: Sequence[str], overrides: arguments.Overrides) -> dict[str, str]:
    over = arguments.read_pairs(ranges, "--over")
    if len(over) < len(ranges):
        raise dsps.InputError("--over names a param twice; list all its values at once, as in a=1,2,5")
    for name in over.keys() & arguments.read_pairs(overrides.pairs, "--set").keys():
        raise dsps.InputError(f"`{name}` has both --over and --set; leave one out")
    return over


def _logging(progress: "ProgressCallback") -> "ProgressCallback":
    """A long sweep often writes to a log, which gets a line for each case."""
    return progress if sys.stderr.isatty() else lambda event: progress(event._replace(is_notice=True))


def _show(found: "Sweep", model: "dsps.Model") -> None:
    from dsps.cli.summary import show_table

    titles = [*found.over, "guarantee", "volume", "outer volume", "status", "method", "seconds"]
    show_table(titles, ([*(f"{row[title]:.12g}" for title in found.over), *_cells(row)] for row in found))
    if model.safe.window:
        click.echo("Volumes are of the part within the window.")
    if sampling := model.plant.sampling:
        step = ", and the model is Euler's step, not the exact flow" if sampling.by_euler else ""
        click.echo(f"In time, each guarantee is for the samples{step}.")
    _show_messages(found)


def _cells(row: Mapping[str, Any]) -> list[str]:
    from dsps.runtime.methods.messages import at_most

    if row["guarantee"] is None:
        return ["", "", "", row["status"]]
    volume = "" if row["volume"] is None else f"{row['volume']:.6g}"
    error = "" if row["volume_error"] is None else f" +/- {row['volume_error']:.2g}"
    outer = "" if row["outer_volume"] is None else at_most(row["outer_volume"], 6)
    return [row["guarantee"], volume + error, outer, row["status"], row["method"], f"{row['seconds']:.2f}"]


def _show_messages(found: "Sweep") -> None:
    """Each once, with the first case that has it."""
    cases: dict[str, list[str]] = {}
    for row in (row for row in found if row["message"]):
        cases.setdefault(row["message"], []).append(", ".join(f"{name} = {row[name]:.12g}" for name in found.over))
    for message, (first, *others) in list(cases.items())[:_MOST_MESSAGES]:
        click.echo(plain(f"{first} and {len(others)} more: {message}" if others else f"{first}: {message}"), err=True)
    if len(cases) > _MOST_MESSAGES:
        click.echo("Other cases have messages too, which --out and --json give.", err=True)
