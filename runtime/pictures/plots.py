"""Pictures of results, with matplotlib."""

import io
import itertools
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from matplotlib.figure import Figure

from dsps.compiler.algebra.conditions import symbols_in
from dsps.compiler.algebra.limits import Box
from dsps.compiler.intervals.ranges import outward
from dsps.compiler.model.definition import Model
from dsps.runtime.numerics.dynamics import Dynamics
from dsps.runtime.pictures.canvas import GUARD, SAFE, SIMULATED, Canvas, Line, Plane
from dsps.runtime.pictures.view import PICTURE_FORMATS, View, choose_view
from dsps.runtime.sampling.extent import extent_of
from dsps.runtime.simulation.trajectory import Trajectory
from dsps.runtime.support.arrays import Flags, Floats
from dsps.runtime.support.errors import InputError
from dsps.runtime.support.files import PathLike, replacing

# Okabe and Ito's colours, which colour-blind readers tell apart.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#56B4E9", "#E69F00")
_DASHES = ("solid", "dashed", "dashdot", "dotted")
_UNDECIDED, _INNER = "#E69F00", "#8FC1E3"
_PIXELS = (700, 700)
_CAPTION_WIDTH = 56  # characters
_SIMULATED_PIXELS = (200, 200)
_FARTHEST = 1e100  # a run that goes beyond leaves the picture


class Drawable(Protocol):
    """What a picture needs of a result."""

    method: ClassVar[str]

    @property
    def model(self) -> Model: ...

    @property
    def guarantee(self) -> str: ...

    @property
    def _box(self) -> Box: ...

    def _raster(self, view: View) -> tuple[Flags, Flags | None]: ...

    def _field(self, points: Floats) -> Floats | None: ...


class Picture(NamedTuple):
    axes: Sequence[str] | None = None
    at: dict[str, float] | None = None
    project: bool = False
    levels: bool = False
    simulated: bool = False
    labels: Sequence[str] | None = None
    trajectories: Sequence[Trajectory] = ()


def draw(results: Sequence[Drawable], picture: Picture) -> Figure:
    models = [result.model for result in results] or [picture.trajectories[0].model]
    boxes = [result._box for result in results] or list(map(_box_about, picture.trajectories))
    view = choose_view(models, _PIXELS, picture.axes, picture.at, picture.project, boxes=boxes)
    labels = picture.labels or [result.method for result in results]
    if len(labels) != len(results):
        raise InputError("give one label for each result")
    figure = Figure(figsize=(7.6, 5.4) if len(view.axes) == 2 else (7.6, 3.2), dpi=130, layout="constrained")
    canvas = (Plane if len(view.axes) == 2 else Line)(figure.subplots(), view)
    dynamics, names = Dynamics(models[0], boxes[0]), models[0].state_names
    if not view.is_projection:
        _draw_model(canvas, dynamics, picture, boxes)
    if picture.levels and results:
        if (field := results[0]._field(view.points())) is None:
            raise InputError(f"a result of `{results[0].method}` has no level sets; `vi` and `sos` do")
        canvas.levels(np.ma.masked_invalid(view.image(field)), "V" if results[0].method == "vi" else "u")
    for result, label, colour, dashes in zip(results, labels, itertools.cycle(_COLOURS), itertools.cycle(_DASHES)):
        is_alone = len(results) == 1 and not picture.levels and not picture.simulated
        shown = "#D55E00" if picture.levels and len(results) == 1 else colour
        _draw_set(canvas, result, label, shown, None if is_alone else dashes)
    for trajectory in picture.trajectories:
        canvas.path(trajectory)
    where = _slice_caption(names, view)
    if view.is_projection:
        where = "projection of the part within the window" if models[0].safe.window else "projection"
    canvas.finish(
        [names[axis] for axis in view.axes],
        "\n".join(filter(None, [models[0].name or Path(models[0].source.filename).stem.strip("<>"), where])),
    )
    return figure


def _box_about(run: Trajectory) -> Box:
    drawn = run.states[(np.abs(run.states) < _FARTHEST).all(axis=1)]
    return extent_of(run.model.safe, zip(drawn.min(axis=0), drawn.max(axis=0), strict=True) if len(drawn) else None)


def save_figure(figure: Figure, path: PathLike) -> None:
    kind = Path(path).suffix.lower()
    if kind not in PICTURE_FORMATS:
        raise InputError(f"cannot draw to `{Path(path).name}`; end the name with one of {', '.join(PICTURE_FORMATS)}")
    with replacing(path) as stream:
        _render(figure, stream, kind[1:])


def picture_bytes(results: Sequence[Drawable]) -> bytes:
    return png_of(draw(results, Picture()))


def png_of(figure: Figure) -> bytes:
    _render(figure, stream := io.BytesIO(), "png")
    return stream.getvalue()


def _render(figure: Figure, stream: Any, kind: str) -> None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")  # a name in a script that the font lacks
        figure.savefig(stream, format=kind, bbox_inches="tight")


def _draw_set(canvas: Canvas, result: Drawable, label: str, colour: str, dashes: str | None) -> None:
    """With no dashes it is filled, and shows its outer bound."""
    inside, outer = result._raster(canvas.view)
    words = f"{label} ({result.guarantee}{'' if inside.any() else ', empty here'})"
    if dashes:
        canvas.outline(inside, colour, dashes, words)
        return
    if outer is not None:
        canvas.fill(outer & ~inside, _UNDECIDED, "undecided")
        canvas.outline(outer, _UNDECIDED, "solid", "outer bound", width=0.8)
    canvas.fill(inside, _INNER, words)
    canvas.outline(inside, colour, "solid", None, width=0.9)


def _in_window(model: Model, points: Floats) -> Flags:
    """Only the sides that cut the safe set count."""
    (low, high), (least, most) = outward(model.safe.window or model.safe.limits), outward(model.safe.limits)
    return np.asarray((((low <= points) | (low == least)) & ((points <= high) | (high == most))).all(axis=1))


def _draw_model(canvas: Canvas, dynamics: Dynamics, picture: Picture, boxes: Sequence[Box]) -> None:
    view, model = canvas.view, dynamics.model
    points = view.points()
    safe = view.image(dynamics.is_safe(points))
    canvas.fill(safe, SAFE, None)
    if picture.simulated and not model.controls:
        from dsps.runtime.simulation.open_loop import EscapeSearch

        coarse = choose_view([model], _SIMULATED_PIXELS, picture.axes, picture.at, boxes=boxes)
        survives = ~EscapeSearch(dynamics).escapes(coarse.points(), steps=3000, prune=True)
        canvas.fill(coarse.image(survives), SIMULATED, "no escape in simulation", coarse)
    canvas.outline(safe, "black", "solid", "safe set", width=1.0)
    if model.safe.window:
        canvas.outline(view.image(_in_window(model, points)), GUARD, "dashed", "window", width=1.0)
    label: str | None = "guards"
    fires = dynamics.firing([*points.T, *[0.0] * len(model.control_names)])[1]
    drawn: list[Flags] = []
    for mode, holds in zip(model.modes, fires, strict=True):
        image = view.image(np.broadcast_to(holds, len(points)))
        is_new = not any((image == other).all() or (image != other).all() for other in drawn)
        if symbols_in(mode.guard) <= set(model.safe.symbols) and image.any() and not image.all() and is_new:
            canvas.outline(image, GUARD, "dotted", label, width=1.0)
            label, drawn = None, [*drawn, image]


def _slice_caption(names: Sequence[str], view: View) -> str:
    held = [(names[axis], value) for axis, value in enumerate(view.anchor) if axis not in view.axes]
    parts = [f"{name} = {value:g}" for name, value in held]
    if len(", ".join(parts)) > _CAPTION_WIDTH and any(not value for _, value in held):
        parts = [*(f"{name} = {value:g}" for name, value in held if value), "the other states = 0"]
    return textwrap.fill(f"at {', '.join(parts)}", _CAPTION_WIDTH, max_lines=3, placeholder=" ...") if held else ""
