"""Draws sets, given as images, on matplotlib axes: over a plane, or along one state."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from dsps.runtime.pictures.view import View
from dsps.runtime.simulation.trajectory import Trajectory
from dsps.runtime.support.arrays import Flags, Floats

SAFE, SIMULATED, GUARD = "#F4F4F4", "#CFCFCF", "#555555"


class Canvas(ABC):
    def __init__(self, axes: Axes, view: View) -> None:
        self.axes, self.view = axes, view
        self.legend: dict[str, Any] = {}

    @abstractmethod
    def fill(self, image: Flags, colour: str, label: str | None, view: View | None = None) -> None: ...

    @abstractmethod
    def outline(self, image: Flags, colour: str, dashes: Any, label: str | None, width: float = 1.6) -> None:
        """A thin line is a border, and a thick one stands for a whole result."""

    @abstractmethod
    def levels(self, field: Any, name: str) -> None: ...

    @abstractmethod
    def path(self, trajectory: Trajectory) -> None: ...

    def finish(self, names: list[str], title: str) -> None:
        """Users' text is drawn as it is, never as mathematics."""
        self.axes.set_title(title, parse_math=False, fontsize=11)
        self.axes.set_xlabel(names[0], parse_math=False)
        self.axes.set_xlim(self.view.ticks[0][0], self.view.ticks[0][-1])
        if len(names) == 2:
            self.axes.set_ylabel(names[1], parse_math=False)
            self.axes.set_ylim(self.view.ticks[1][0], self.view.ticks[1][-1])
            self.axes.set_box_aspect(1)
        if self.legend:
            # Set afterwards, since matplotlib drops a label that starts with `_`.
            legend = self.axes.figure.legend(
                self.legend.values(), ["-"] * len(self.legend), loc="outside right center", frameon=False
            )
            for text, label in zip(legend.get_texts(), self.legend, strict=True):
                text.set(text=label, parse_math=False)

    def _broken_at_seams(self, trajectory: Trajectory, points: Floats) -> Floats:
        """With a gap after each step whose shorter way round crosses the seam of a state that is shown."""
        crosses = np.zeros(len(points) - 1, dtype=bool)
        for each in trajectory.model.periodic:
            if each.axis in self.view.axes:
                crosses |= np.abs(np.diff(trajectory.states[:, each.axis])) > float(each.turn.middle) / 2
        return np.insert(points, np.flatnonzero(crosses) + 1, np.nan, axis=0)

    def _list(self, label: str | None, handle: Any) -> None:
        if label is not None:
            while label in self.legend:
                label += " "
            self.legend[label] = handle


class Plane(Canvas):
    def fill(self, image: Flags, colour: str, label: str | None, view: View | None = None) -> None:
        across, up = (view or self.view).ticks
        half = (across[1] - across[0]) / 2, (up[1] - up[0]) / 2
        extent = (across[0] - half[0], across[-1] + half[0], up[0] - half[1], up[-1] + half[1])
        shown = np.ma.masked_array(np.zeros(image.T.shape), ~image.T)
        colours = ListedColormap([colour])
        self.axes.imshow(shown, colours, origin="lower", extent=extent, aspect="auto", interpolation="nearest")
        self._list(label, Patch(color=colour))

    def outline(self, image: Flags, colour: str, dashes: Any, label: str | None, width: float = 1.6) -> None:
        if image.any() and not image.all():
            self.axes.contour(
                *self.view.ticks,
                image.T.astype(float),
                [0.5],
                colors=colour,
                linestyles=dashes,
                linewidths=width,
                zorder=4 if colour in ("black", GUARD) else 5,
            )
        self._list(label, Line2D([], [], color=colour, linestyle=dashes, linewidth=width))

    def levels(self, field: Any, name: str) -> None:
        filled = self.axes.contourf(*self.view.ticks, field.T, 16, cmap="viridis")
        self.axes.figure.colorbar(filled, ax=self.axes, label=name, shrink=0.8)

    def path(self, trajectory: Trajectory) -> None:
        across, up = self._broken_at_seams(trajectory, trajectory.states[:, self.view.axes]).T
        self.axes.plot(across, up, ".-", color="#222222", linewidth=0.6, markersize=2.5, zorder=6)
        (self.legend["start of a run"],) = self.axes.plot(
            across[:1], up[:1], "o", color="#009E73", markersize=5, zorder=7
        )
        if trajectory.escaped:
            (self.legend["escape"],) = self.axes.plot(across[-1:], up[-1:], "X", color="#D55E00", zorder=7)


class Line(Canvas):
    """One state: each set is a bar along it."""

    def __init__(self, axes: Axes, view: View) -> None:
        super().__init__(axes, view)
        axes.set_yticks([])
        axes.set_ylim(0.6, -0.6)
        self._rows = 0

    def fill(self, image: Flags, colour: str, label: str | None, view: View | None = None) -> None:
        band = (0.0, 1.0) if colour in (SAFE, SIMULATED) else (0.35, 0.65)
        self.axes.fill_between(
            (view or self.view).ticks[0],
            *band,
            where=image,
            color=colour,
            linewidth=0,
            transform=self.axes.get_xaxis_transform(),
        )
        self._list(label, Patch(color=colour))

    def outline(self, image: Flags, colour: str, dashes: Any, label: str | None, width: float = 1.6) -> None:
        ticks = self.view.ticks[0]
        if width < 1.5:
            for edge in (ticks[:-1] + ticks[1:])[np.diff(image)] / 2:
                self.axes.axvline(
                    edge, *((0.35, 0.65) if width < 1 else (0, 1)), color=colour, linestyle=dashes, linewidth=width
                )
        else:
            self.axes.fill_between(ticks, self._rows - 0.2, self._rows + 0.2, where=image, color=colour, linewidth=0)
            self._rows += 1
            self.axes.set_ylim(self._rows - 0.4, -0.6)
        self._list(
            label,
            Line2D([], [], color=colour, linestyle=dashes, linewidth=width) if width < 1.5 else Patch(color=colour),
        )

    def levels(self, field: Any, name: str) -> None:
        heights = self.axes.twinx()
        (self.legend[name],) = heights.plot(self.view.ticks[0], field, color="#0072B2")
        heights.set_ylabel(name)

    def path(self, trajectory: Trajectory) -> None:
        values = trajectory.states[:, self.view.axes[0]]
        heights = np.linspace(0.95, 0.05, len(values))
        (self.legend["a run, top to bottom"],) = self.axes.plot(
            *self._broken_at_seams(trajectory, np.column_stack([values, heights])).T,
            ".-",
            color="#222222",
            linewidth=0.6,
            markersize=2.5,
            transform=self.axes.get_xaxis_transform(),
        )
