"""`dsps minimal`, and its summary."""

import math
from collections.abc import Iterator
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from typing import TYPE_CHECKING, Any

import click

import dsps
from dsps.cli import arguments
from dsps.cli.arguments import check_output, model_argument, set_option
from dsps.cli.messages import plain, showing_progress
from dsps.cli.solve_commands import checked_view, save_and_show

if TYPE_CHECKING:
    from dsps.runtime.methods.minimal.result import MinimalResult

_MOST_STATES_SHOWN = 12
_DIGITS = 6
_PLACES = {
    True: "the set fits in it, so no state of the set can ever leave it",
    False: "the set is not shown to fit in it, so do not take its states to be safe",
    None: "the model has none",
}


@click.command()
@model_argument
@click.option("--gap", type=float, default=0.01, help="How far it may pass the minimal set: 0.01 is 1%, the default.")
@arguments.setting_options()
@set_option
@arguments.output_options
def minimal(
    model_path: str,
    gap: float,
    overrides: arguments.Overrides,
    out: str | None,
    picture_path: str | None,
    axes: str | None,
    at: tuple[str, ...],
    as_json: bool,
    **flags: Any,
) -> None:
    """Find the smallest robust invariant set of a stable linear model, from outside."""
    from dsps.cli.summary import show_rows

    check_output(out, model_path, picture_path)
    model = arguments.read_model(model_path, overrides)
    view = checked_view(model, picture_path, model_path, axes, at)
    with showing_progress() as progress:
        result = dsps.minimal(model, gap, progress=progress, **arguments.read_settings(flags))
    save_and_show(result, out, as_json, lambda: show_rows(list(_summary(result, out and plain(out)))))
    if picture_path:
        dsps.plot(result, picture_path, project=not at, labels=["invariant set"], **view)


def _summary(result: "MinimalResult", saved_to: str | None) -> Iterator[tuple[str, str]]:
    from dsps.runtime.checkers.verdict import sampling_of
    from dsps.runtime.methods.messages import LEAVES_SAFE_SET, counted

    yield "method", f"minimal, {result.seconds:.2f} s"
    yield "guarantee", "proved: no disturbance takes a state out of the set, and it holds the minimal such set"
    yield from (("time", sentence) for sentence in sampling_of(result.model))
    yield "safe set", "the set does not fit in it" if LEAVES_SAFE_SET in result.warnings else _PLACES[result.fits]
    but = ", but for the note below" if result.floor.any() else ""
    yield "gap", f"it passes the minimal set by at most {100 * result.gap:.6g}% of its half width in any direction{but}"
    yield "volume", _volume(result)
    if result.facets:
        yield "polytope", f"{result.facets} facets"
    else:
        yield "sum", f"{counted(result.terms, 'image')} of the noise and a small ellipsoid; facets are not listed"
    yield "bounds", "\n".join(_bounds(result))
    yield from (("note", note) for note in result.notes)
    if saved_to:
        yield "next", f"dsps verify {saved_to}; dsps export {saved_to} --out set.csv"
    else:
        yield "next", "add --out R.npz to verify, query or export the set, and --plot P.png to draw it"


def _volume(result: "MinimalResult") -> str:
    if math.isnan(result.volume):
        return "not measured"
    if not 0 < result.volume < math.inf:
        return "beyond the doubles"
    if result.volume_error is None:
        return f"{result.volume:.6g}"
    return f"{result.volume:.5g} +/- {result.volume_error:.2g}"


def _bounds(result: "MinimalResult") -> Iterator[str]:
    for name, (low, high) in zip(result.states[:_MOST_STATES_SHOWN], result.bounds.tolist(), strict=False):
        yield f"{name} in [{_rounded(low, ROUND_FLOOR)}, {_rounded(high, ROUND_CEILING)}]"
    if len(result.states) > _MOST_STATES_SHOWN:
        yield "--json gives them all"


def _rounded(value: float, side: str) -> str:
    return f"{float(Context(_DIGITS, side).plus(Decimal(value))):.{_DIGITS}g}"
