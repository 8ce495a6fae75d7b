"""Commands that compute."""

from collections.abc import Callable, Sequence
from typing import Any

import click

import dsps
from dsps.cli import arguments
from dsps.cli.arguments import (
    FILE,
    check_output,
    json_option,
    model_argument,
    plot_option,
    set_option,
    view_options,
)
from dsps.cli.messages import show_error, show_json, show_warnings, showing_progress
from dsps.dsl.settings import BY_METHOD

REFUTED = 1
_SAMPLED_STARTS = 8


@click.command()
@model_argument
@arguments.method_option
@arguments.setting_options(*BY_METHOD)
@set_option
@arguments.output_options
def run(
    model_path: str,
    method: str | None,
    overrides: arguments.Overrides,
    out: str | None,
    picture_path: str | None,
    axes: str | None,
    at: tuple[str, ...],
    as_json: bool,
    **flags: Any,
) -> None:
    """Find the states from which a model stays safe forever.

    MODEL is a .dsps file, or the name of a shipped example.
    """
    from dsps.cli import summary

    check_output(out, model_path, picture_path)
    model = arguments.read_model(model_path, overrides)
    view = checked_view(model, picture_path, model_path, axes, at)
    with showing_progress() as progress:
        result = dsps.solve(model, method, progress=progress, **arguments.read_settings(flags))
    save_and_show(result, out, as_json, lambda: summary.show_result(result, out))
    if picture_path:
        dsps.plot(result, picture_path, **view)
    if result.guarantee == "refuted":
        raise SystemExit(REFUTED)


@click.command()
@model_argument
@arguments.setting_options()
@set_option
@plot_option
@click.option("--out", type=FILE, metavar="P.png", hidden=True)
@view_options
@json_option
def compare(
    model_path: str,
    overrides: arguments.Overrides,
    picture_path: str | None,
    out: str | None,
    axes: str | None,
    at: tuple[str, ...],
    as_json: bool,
    **flags: Any,
) -> None:
    """Run every method that applies, and compare their sets. The limits hold for each."""
    from dsps.cli import summary

    model, picture_path = arguments.read_model(model_path, overrides), picture_path or out
    view = checked_view(model, picture_path, model_path, axes, at)
    with showing_progress() as progress:
        found = dsps.compare(model, progress=progress, **arguments.read_settings(flags))
    show_warnings(f"{result.method}: {warning}" for result in found.results for warning in result.warnings)
    if as_json:
        show_json({**found._asdict(), "results": [result.to_dict() for result in found.results]})
    else:
        summary.show_comparison(found, picture_path)
    if picture_path:
        dsps.plot(found.results, picture_path, simulated=True, **view)
    for defect in found.defects:
        show_error(f"this is a defect of dsps, so trust none of these results and please report it: {defect}")
    if found.defects:
        raise SystemExit(REFUTED)


@click.command()
@click.argument("path", metavar="MODEL|RESULT", type=FILE)
@click.option(
    "--from",
    "starts",
    multiple=True,
    metavar="0.1,0.2",
    help="A start; or x=0.1, with the others at 0. May repeat.",
)
@click.option("--steps", type=int, help="The horizon: 10,000, or 500 with controls.")
@click.option("--control", metavar="0.5", help="Hold the controls at these values.")
@set_option
@plot_option
@view_options
@json_option
def simulate(
    path: str,
    starts: tuple[str, ...],
    steps: int | None,
    control: str | None,
    overrides: arguments.Overrides,
    picture_path: str | None,
    axes: str | None,
    at: tuple[str, ...],
    as_json: bool,
) -> None:
    """Search for the disturbances that do most harm.

    A saved result's controller closes the loop, and with no --from some states of its set are tried.
    """
    from dsps.cli import summary

    subject = arguments.read_subject(path, overrides)
    results = [] if isinstance(subject, dsps.Model) else [subject]
    model = subject if isinstance(subject, dsps.Model) else subject.model
    view = checked_view(model, picture_path, path, axes, at)
    points = [arguments.read_point(start, model.state_names, "--from") for start in starts] or _sampled_starts(results)
    held = arguments.read_point(control, model.control_names, "--control") if control else None
    if model.controls and not results and not held:
        show_warnings(
            [
                "With no saved result, each input is only the best one step ahead; a better controller may "
                "avoid an escape."
            ]
        )
    with showing_progress() as progress:
        runs = [dsps.simulate(subject, point, steps, control=held, progress=progress) for point in points]
    worst = next((run for run in runs if run.escaped), runs[0])
    if as_json:
        listed = [{"escaped": run.escaped, **run.to_dict()} for run in runs]
        show_json(
            {
                "escaped": worst.escaped,
                "steps": len(worst.modes),
                "counterexample": worst.to_dict() if worst.escaped else None,
                "runs": listed,
            }
        )
    else:
        summary.show_runs(runs, worst)
    if picture_path:
        dsps.plot(results, picture_path, trajectories=runs, **view)
    if worst.escaped:
        raise SystemExit(REFUTED)


def save_and_show(result: "dsps.Result", out: str | None, as_json: bool, show_summary: Callable[[], None]) -> None:
    """The result is shown even if its file cannot be written."""
    try:
        if out:
            result.save(out)
    finally:
        show_warnings(result.warnings)
        if as_json:
            show_json(result.to_dict())
        else:
            show_summary()


def _sampled_starts(results: Sequence["dsps.Result"]) -> list[list[float]]:
    if not results:
        raise click.UsageError("give a start with --from")
    import numpy as np

    result = results[0]
    points, anchor = result._dynamics.safe_points(1024), result._anchor
    if anchor is not None:  # each query is dear, and the set may be a small part of the safe set
        points = anchor + 1e-4 ** np.linspace(0, 1, len(few := points[:64]))[:, None] ** 3 * (few - anchor)
    if not len(points := points[result.contains(points)]):
        raise dsps.InputError("no state of the set was found to start from; give one with --from")
    starts: list[list[float]] = points[:: -(-len(points) // _SAMPLED_STARTS)].tolist()
    return starts


def checked_view(
    model: "dsps.Model", picture_path: str | None, source: str, axes: str | None, at: Sequence[str]
) -> dict[str, Any]:
    from dsps.runtime.pictures.view import PICTURE_FORMATS, choose_view

    check_output(picture_path, source, suffixes=PICTURE_FORMATS)
    view = arguments.read_view(axes, at)
    choose_view([model], (2, 2), **view)
    return view


COMMANDS = [run, compare, simulate]
