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
@click.option("--time-limit", type=float, help="Seconds, for a candidate.")
@click.option("--memory-limit", type=float, help="GB, for a candidate.")
@set_option
@json_option
def verify(path: str, candidate: str | None, overrides: tuple[str, ...], as_json: bool, **limits: float | None) -> None:
    """Check a saved proof, or whether a set of yours is invariant."""
    subject = arguments.read_subject(path, overrides)
    with showing_progress() as progress:
        verdict = dsps.verify(subject, candidate, progress=progress, **limits)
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
@json_option
def query(result_path: str, points_path: str, as_json: bool) -> None:
    """Say of each state in a CSV file: inside, outside or unknown."""
    import numpy as np

    from dsps.cli.points import read_points

    result = dsps.load_result(result_path)
    with click.open_file(points_path, "rb") as stream:
        points, remarks = read_points(stream.read(), result.states, points_path)
    inside = result.contains(points)
    outside = ~inside if result.guarantee == "estimate" else ~result.may_contain(points)
    statuses = np.where(
        inside & (result.guarantee != "refuted"), "inside", np.where(outside, "outside", "unknown")
    ).tolist()
    show_warnings([*remarks, *_caution(result)])
    if as_json:
        show_json(
            {
                "guarantee": result.guarantee,
                "states": result.states,
                "points": points.tolist(),
                "status": statuses,
            }
        )
        return
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow([*result.states, "status"])
    writer.writerows([*point, status] for point, status in zip(points.tolist(), statuses, strict=True))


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
    required=True,
    type=FILE,
    help=".csv, .json or .mat; a controller also .c, a polynomial also .txt.",
)
def export(result_path: str, out: str) -> None:
    """Write a result's set, or its controller, for another tool."""
    check_output(out, result_path)
    result = dsps.load_result(result_path)
    dsps.export(result, out)
    show_warnings(_caution(result))


def _caution(result: "dsps.Result") -> list[str]:
    return [f"This result's guarantee is `{result.guarantee}`: it is not proved."] * (result.guarantee != "proved")


COMMANDS = [verify, query, plot, export]
