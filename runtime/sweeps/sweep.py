"""What `sweep` returns."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from dsps.runtime.results.storage import json_ready
from dsps.runtime.support.errors import InputError
from dsps.runtime.support.files import PathLike
from dsps.runtime.sweeps.journal import Journal
from dsps.runtime.sweeps.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sweep(list[dict[str, Any]]):
    """A dict for each finished case, by the table's columns."""

    def __init__(self, study: Study, journal: Journal, warnings: list[str]) -> None:
        super().__init__(
            {**dict(zip(study.titles, map(float, case), strict=True)), **finding._asdict(), "file": journal.file(case)}
            for case in study.cases
            if (finding := journal.findings.get(case))
        )
        self.over = {
            title: list(map(float, values)) for title, values in zip(study.titles, study.values.values(), strict=True)
        }
        self.unfinished = sum(not journal.is_finished(case) for case in study.cases)
        self.warnings = warnings
        self._name = study.model.name or Path(study.model.source.filename).stem.strip("<>")
        self._has_window = bool(study.model.safe.window)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints. A number that is not finite is None."""
        return {"over": self.over, "rows": json_ready(self), "unfinished": self.unfinished, "warnings": self.warnings}

    def plot(self, path: PathLike | None = None) -> "Figure":
        """A curve for one param, or a map for two; saved to `path`."""
        from dsps.runtime.pictures.plots import save_figure
        from dsps.runtime.sweeps.picture import draw

        axes = {title: self.over[title] for title in drawn_params(self.over)}
        figure = draw(self, axes, self._name, "volume within the window" if self._has_window else "volume")
        if path is not None:
            save_figure(figure, path)
        return figure

    def _repr_png_(self) -> bytes | None:
        from dsps.runtime.pictures.plots import png_of

        try:
            return png_of(self.plot())
        except InputError:  # too many params; a notebook shows the rows
            return None


def drawn_params(over: dict[str, list[Any]]) -> list[str]:
    """A param with one value needs no axis."""
    varied = [name for name, values in over.items() if len(values) > 1]
    if len(varied) > 2:
        raise InputError(
            f"a picture shows one param or two, and this sweep varies {len(varied)}; it gives only a table"
        )
    return varied or list(over)[:1]
