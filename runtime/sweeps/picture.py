"""A sweep's volumes as a curve or a map. Each case's mark says what kind of answer it has."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, Normalize
from matplotlib.figure import Figure

Row = Mapping[str, Any]

# Okabe and Ito's colours; the shapes differ too.
_BLUE, _ORANGE, _RED, _GREY = "#0072B2", "#E69F00", "#D55E00", "#555555"
_MARKS = {  # shape, edge, face
    "proved": ("o", _BLUE, _BLUE),
    "proved, but cut short": ("o", _BLUE, "white"),
    "proved, and unbounded": ("^", _BLUE, _BLUE),
    "proved, but of no volume": (".", "black", "black"),
    "estimate, not proved": ("s", "black", _ORANGE),
    "numerical, not proved": ("D", "black", _ORANGE),
    "refuted": ("v", "black", _RED),
    "inconclusive": ("d", _GREY, "white"),
    "timed out": ("P", _GREY, _GREY),
    "failed": ("X", _RED, _RED),
}
_TILES = ListedColormap(colormaps["YlGn"](np.linspace(0, 0.7, 256)))  # pale enough for the marks to show
_SAME = 1e-6  # volumes that differ by less than this share are not told apart
_MARK_SIZE, _ROOM = 7.0, 200.0  # points: a mark at its largest, and all the marks along an axis
_MOST_TICKS = 8
_WIDE_RATIO = 100  # values that span this, in steps that grow, get a logarithmic axis
_LOW, _HIGH = 0.03, 0.97  # of the axes' height: where a case with no volume, or an infinite one, is marked


def draw(rows: Sequence[Row], over: Mapping[str, list[float]], title: str, measure: str) -> Figure:
    """Users' text is drawn as it is, never as mathematics."""
    figure = Figure(figsize=(7.6, 5.4), dpi=130, layout="constrained")
    axes = figure.subplots()
    (_curve if len(over) == 1 else _map)(axes, rows, over, measure)
    axes.set_title(title, parse_math=False, fontsize=11)
    axes.set_xlabel(next(iter(over)), parse_math=False)
    handles, labels = axes.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        figure.legend(entries.values(), entries.keys(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def _kind(row: Row) -> str:
    guarantee = row["guarantee"]
    if guarantee is None or guarantee == "refuted":
        return str(guarantee or row["status"])
    if guarantee != "proved":
        return f"{guarantee}, not proved"
    if row["status"] == "done":
        return {0: "proved, but of no volume", math.inf: "proved, and unbounded"}.get(row["volume"], "proved")
    if row["volume"]:
        return "proved, but cut short"
    return "timed out" if row["status"] == "timed out" else "inconclusive"


def _volume(row: Row) -> float:
    """NaN where the figure would say nothing of the safe states."""
    says_nothing = row["volume"] is None or _kind(row) in ("refuted", "inconclusive", "timed out")
    return math.nan if says_nothing else float(row["volume"])


def _mark(axes: Axes, rows: Sequence[Row], places: Any, size: float, **style: Any) -> None:
    kinds = np.array(list(map(_kind, rows)), dtype=str)
    for kind, (shape, edge, face) in _MARKS.items():
        if (chosen := (kinds == kind) & np.isfinite(places[1])).any():
            across, up = np.asarray(places)[:, chosen]
            axes.plot(
                across, up, shape, markersize=size, mec=edge, mfc=face, mew=size / _MARK_SIZE, label=kind, **style
            )


def _curve(axes: Axes, rows: Sequence[Row], over: Mapping[str, list[float]], measure: str) -> None:
    ((name, values),) = over.items()
    rows = sorted(rows, key=lambda row: row[name])
    across, volumes = np.array([row[name] for row in rows]), np.array(list(map(_volume, rows)))
    outer = np.array([row["outer_volume"] for row in rows], dtype=float)
    errors = np.array([row["volume_error"] for row in rows], dtype=float)
    if _is_geometric(values):
        axes.set_xscale("log")
    if np.isfinite(outer).any():
        axes.plot(across, outer, "_:", color=_GREY, linewidth=0.8, markersize=12, label="outer bound")
    is_proved = np.array([row["guarantee"] == "proved" for row in rows], dtype=bool)
    axes.plot(across, np.where(is_proved, volumes, np.nan), color=_BLUE, linewidth=1)
    axes.plot(across, np.where(is_proved, np.nan, volumes), "--", color=_ORANGE, linewidth=1)
    if (is_sampled := np.isfinite(volumes + errors)).any():
        axes.errorbar(across[is_sampled], volumes[is_sampled], errors[is_sampled], fmt="none", ecolor=_GREY)
    _mark(axes, rows, [across, volumes], _MARK_SIZE)
    top = max((figure for figure in (*volumes, *outer) if 0 < figure < math.inf), default=1.0)
    axes.set_ylim(-0.12 * top, 1.12 * top)  # room for the marks that stand for no figure
    axes.axhline(0, color=_GREY, linewidth=0.5, zorder=0)
    edges = np.select([np.isnan(volumes), np.isinf(volumes)], [_LOW, _HIGH], np.nan)
    _mark(axes, rows, [across, edges], _MARK_SIZE, transform=axes.get_xaxis_transform())
    axes.set_ylabel(measure)


def _is_geometric(values: list[float]) -> bool:
    steps = np.diff(sorted(values))
    return bool(0 < _WIDE_RATIO * min(values) <= max(values) and steps[-1] > 2 * steps[0])


def _colour_scale(volumes: Any) -> Normalize:
    figures = volumes[np.isfinite(volumes)]
    top = figures.max(initial=0.0) or 1.0
    least = figures.min(initial=top)
    return Normalize(least if least < (1 - _SAME) * top else 0.0, top)


def _map(axes: Axes, rows: Sequence[Row], over: Mapping[str, list[float]], measure: str) -> None:
    """Each case has a tile of the same size, however the values are spaced."""
    ranks = {name: {value: rank for rank, value in enumerate(sorted(values))} for name, values in over.items()}
    places = np.array([[ranks[name][row[name]] for row in rows] for name in over], dtype=int)
    volumes = np.full([len(values) for values in over.values()], np.nan)
    volumes[tuple(places)] = list(map(_volume, rows))
    tiles = axes.imshow(
        volumes.T, _TILES, _colour_scale(volumes), origin="lower", aspect="auto", interpolation="nearest"
    )
    axes.set_facecolor("#DDDDDD")
    axes.figure.colorbar(tiles, ax=axes, label=measure)
    _mark(axes, rows, places, min(_MARK_SIZE, _ROOM / max(volumes.shape)))
    for axis, values in zip((axes.xaxis, axes.yaxis), map(sorted, over.values()), strict=True):
        ticks = range(0, len(values), math.ceil(len(values) / _MOST_TICKS))
        axis.set_ticks(ticks, [f"{values[tick]:.6g}" for tick in ticks])
    axes.set_ylabel(list(over)[1], parse_math=False)
