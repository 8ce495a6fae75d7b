"""Commands that use a saved result."""

import csv
import sys
from dataclasses import asdict
from pathlib import Path

import click

import dsps
from dsps.cli import arguments
from dsps.cli.arguments import FILE, check_output, json_option, set_option, view_options
from dsps.cli.messages import plain, show_json, show_warnings, showing_progress

NOT_PROVED = 1

result_argument = click.argument("result_path", metavar="RESULT", type=FILE)


@click.command()
@click.argument("path", metavar="RESULT|MODEL", type=FILE)
@click.option("--candidate", metavar="CONDITION", help='A set of your own, such as "x^2 + y^2 <= 0.25".')
@click.option("--time-limit", type=float, help="Seconds, after which the verdict is `not proved`.")
@click.option("--memory-limit", type=float, help="GB, for a candidate or the initial set.")
@arguments.scheduler_option
@set_option
@json_option
def verify(
    path: str,
    candidate: str | None,
    scheduler: str | None,
    overrides: arguments.Overrides,
    as_json: bool,
    **limits: float | None,
) -> None:
    """Check a saved proof, a model's initial set, or a set of yours."""
    subject = arguments.read_subject(path, overrides)
    with showing_progress() as progress:
        verdict = dsps.verify(subject, candidate, executor=scheduler, progress=progress, **limits)
    if as_json:
        show_json(asdict(verdict))
    else:
        heading = "not proved" if verdict.status == "unknown" else verdict.status
        click.echo(f"{click.style(heading, fg='green' if verdict else 'red', bold=True)}: {plain(verdict.reason)}")
        for label, lines in (("checked", verdict.checked), ("not checked", verdict.not_checked)):
            for line in lines:
                click.echo(f"  {label}: {line}")
    if not verdict:
        raise SystemExit(NOT_PROVED)


@click.command()
@result_argument
@click.argument("points_path", metavar="POINTS.csv", type=click.Path(dir_okay=False, allow_dash=True))
@click.option("--keep", is_flag=True, help="Print the file's other columns too.")
@arguments.scheduler_option
@json_option
def query(result_path: str, points_path: str, keep: bool, scheduler: str | None, as_json: bool) -> None:
    """Say of each state in a CSV file: inside, outside or unknown."""
    from dsps.cli.points.reading import read_points
    from dsps.runtime.results.query import statuses
    from dsps.runtime.support.pool.executors import pool_of
    from dsps.runtime.support.tables.cells import as_text

    result = dsps.load_result(result_path)
    with click.open_file(points_path, "rb") as stream:
        points = read_points(stream.read(), result.states, points_path, keep)
    with showing_progress() as progress, pool_of(scheduler, progress) as pool:
        found = statuses(result, points.exact, pool)
    show_warnings([*points.warnings, *_caution(result)])
    if as_json:
        report = {
            "guarantee": result.guarantee,
            "states": result.states,
            "points": points.nearest.tolist(),
            "status": found,
        }
        show_json({**report, "columns": points.kept} if keep else report)
        return
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow([*map(as_text, points.kept), *result.states, "status"])
    kept = (map(as_text, cells) for cells in points.kept.values())
    writer.writerows(zip(*kept, *points.nearest.T.tolist(), found, strict=True))


@click.command()
@click.argument("result_paths", metavar="RESULT...", nargs=-1, required=True, type=FILE)
@click.option("--out", required=True, type=FILE, metavar="P.png", help="The picture: .png, .svg, .pdf or .jpg.")
@view_options
@click.option("--project", is_flag=True, help="Draw the set's shadow on the axes, not a slice.")
@click.option("--levels", is_flag=True, help="Draw the level sets of the first result's V or u.")
@click.option("--simulated", is_flag=True, help="Shade the states that never escape in simulation.")
def plot(result_paths: tuple[str, ...], out: str, axes: str | None, at: tuple[str, ...], **style: bool) -> None:
    """Draw one result, or several overlaid."""
    check_output(out, *result_paths)
    results = [dsps.load_result(path) for path in result_paths]
    labels = [f"{plain(Path(path).stem)}: {result.method}" for path, result in zip(result_paths, results, strict=True)]
    dsps.plot(
        results,
        out,
        labels=labels if len(results) > 1 else None,
        **{**arguments.read_view(axes, at), **style},
    )


@click.command()
@result_argument
@click.option(
    "--out",
    type=FILE,
    help=".csv, .json or .mat; a controller also .c, a polynomial also .txt.",
)
@click.option("--axes", metavar="X,Y", help="Write the set's shadow on these states; with no --out, print it.")
def export(result_path: str, out: str | None, axes: str | None) -> None:
    """Write a result's set, or its controller, for another tool."""
    from dsps.runtime.results.export import write_projection

    if out is None and axes is None:
        raise click.UsageError("Missing option '--out'.")
    check_output(out, result_path)
    result, names = dsps.load_result(result_path), arguments.read_view(axes, ())["axes"] or []
    if out is None:
        write_projection(result, names, ".csv", sys.stdout.buffer)
    else:
        dsps.export(result, out, axes=None if axes is None else names)
    show_warnings(_caution(result))


def _caution(result: "dsps.Result") -> list[str]:
    if getattr(result, "fits", None) is False:
        return ["This minimal set is invariant, but it is not shown to be safe."]
    if result.guarantee != "proved":
        return [f"This result's guarantee is `{result.guarantee}`: it is not proved."]
    return []


COMMANDS = [verify, query, plot, export]
