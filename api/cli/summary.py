"""Results in plain words, on standard output."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from rich.console import Console
from rich.table import Table
from rich.text import Text

from dsps.cli.messages import plain
from dsps.compiler.algebra.polynomials import affine_form
from dsps.compiler.model.parts import point_text
from dsps.runtime.checkers.verdict import sampling_of
from dsps.runtime.methods import messages
from dsps.runtime.methods.comparison import Comparison
from dsps.runtime.methods.outcome import Outcome, outcome_of
from dsps.runtime.pictures.view import choose_view
from dsps.runtime.results.result import Result
from dsps.runtime.simulation.trajectory import Trajectory

_GUARANTEES = {
    "proved": ("green", "no state of the set can ever leave the safe set"),
    "numerical": ("yellow", "a solver says the set is safe and no escape was found, but it is not proved"),
    "estimate": ("yellow", "a grid's approximation, which is not proved"),
    "refuted": ("red", "a state of the set escapes, so do not use it"),
}
_EMPTY = {
    Outcome.NO_STATE: ("proved", "green", "no state is safe, since every one can be driven out"),
    Outcome.NONE_IN_WINDOW: ("proved", "green", "no state within the window is safe, since each can be driven out"),
    Outcome.LITTLE_ROOM: ("proved", "green", "nearly every state can be driven out, and none is shown to be safe"),
    Outcome.INCONCLUSIVE: ("inconclusive", "yellow", "no state is shown to be safe, and some may be"),
}
_UNDER_LAWS = "from each state of the set, a backup law keeps the plant in the safe set forever"
_PICTURE = (44, 20)
_MOST_FACETS_SHOWN = 12
_MOST_STATES_SHOWN = 4
_STEPS_SHOWN = 5


def show_result(result: Result, saved_to: str | None) -> None:
    console, data = _console(), result.to_dict()
    if console.is_terminal and len(result.states) == 2:
        console.print(_picture(result, console.options.ascii_only))
    word, colour, meaning = _guarantee(result)
    rows: list[tuple[str, str | Text]] = [
        ("method", f"{result.method}, {result.seconds:.2f} s"),
        ("guarantee", Text.assemble((word, f"bold {colour}"), f": {meaning}")),
        *(("time", sentence) for sentence in sampling_of(result.model)),
        ("volume", _measure(result)),
    ]
    if result.guarantee == "proved":
        rows.append(("undecided", _undecided(result)))
    if data.get("polynomial") and not result._is_empty:
        rows.append(("set", data["inequality"]))
    if "plan_steps" in data:
        rows.append(("explicit", f"a part of the set, with {data['facets']} rows"))
    elif 0 < data.get("facets", 0) <= _MOST_FACETS_SHOWN:
        rows.append(
            (
                "rounded",
                "\n".join(_facet(row, end, result.states) for row, end in zip(data["A"], data["b"], strict=True)),
            )
        )
    elif data.get("facets"):
        rows.append(("polytope", f"{data['facets']} facets"))
    if "P" in data:
        rows.append(("ellipsoid", _ellipsoid(data)))
    if data.get("core_count"):
        rows.append(("explicit", _explicit(data, bool(getattr(result, "safe_box", None)))))
    if data.get("survivors"):
        rows.append(("simulation", _survivors(data)))
    if result.counterexample:
        start = point_text(result.model.states, result.counterexample["start"])
        rows.append(("escape", f"from {start}, at step {len(result.counterexample['steps'])}"))
    rows += [("note", note) for note in result.notes]
    rows.append(("next", _next_step(result, saved_to and plain(saved_to))))
    show_rows(rows)


def show_rows(rows: Sequence[tuple[str, str | Text]]) -> None:
    table = Table.grid(padding=(0, 2))
    table.add_column(style="bold", no_wrap=True)
    table.add_column(overflow="fold")
    for label, words in rows:
        table.add_row(label, words)
    _print(_console(), table)


def show_table(titles: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    table = Table(*map(plain, titles), box=None, pad_edge=False)
    for column in table.columns:
        column.overflow = "fold"  # a figure that is cut short would be another figure
    for row in rows:
        table.add_row(*row)
    _print(_console(), table)


def show_comparison(found: Comparison, picture_path: str | None) -> None:
    console = _console()
    table = Table("method", "guarantee", "volume", "of safe set", "outer volume", "seconds", box=None, pad_edge=False)
    for result in found.results:
        outer = "" if result.outer_volume is None else _outer_volume(result, result.outer_volume)
        word, colour, _ = _guarantee(result)
        table.add_row(
            result.method,
            Text(word, colour),
            _volume(result),
            _share(result.volume, result) if result.model.safe.has_box else "",
            outer,
            f"{result.seconds:.2f}",
        )
    _print(console, table)
    if found.results[0].model.safe.window:
        console.print("Volumes are of the part within the window.")
    for sentence in sampling_of(found.results[0].model):
        console.print(f"In time, {sentence}.", soft_wrap=True)
    for method, reason in found.skipped.items():
        console.print(f"{method} gave no result: {reason}", soft_wrap=True)
    if not found.defects:
        console.print("No proved result contradicts another, or the simulation, at the states that were sampled.")
    if not picture_path:
        console.print("Add --plot P.png to see them overlaid.")


def show_runs(runs: Sequence[Trajectory], worst: Trajectory) -> None:
    console, model = _console(), worst.model
    for run in runs:
        outcome = f"escapes at step {len(run.modes)}" if run.escaped else f"no escape found in {len(run.modes)} steps"
        console.print(f"from {point_text(model.states, run.states[0])}: {outcome}", soft_wrap=True)
    if not worst.escaped or not worst.modes:
        return
    table = Table("step", "mode", "inputs", *model.state_names, box=None, pad_edge=False)
    for index, step in enumerate(steps := worst.to_dict()["steps"]):
        if index < _STEPS_SHOWN or index >= len(steps) - _STEPS_SHOWN:
            inputs = ", ".join(
                f"{name} = {value:.6g}" for name, value in (step.get("control", {}) | step["disturbance"]).items()
            )
            table.add_row(
                str(index + 1),
                step["mode"],
                inputs,
                *("undefined" if x is None else f"{x:.6g}" for x in step["state"]),
            )
        elif index == _STEPS_SHOWN:
            table.add_row("...")
    _print(console, table)


def _console() -> Console:
    console = Console(markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 100_000  # a pipe gets each fact on one line
    return console


def _print(console: Console, table: Table) -> None:
    """Without the padding that rich leaves at the ends of lines."""
    for segments in console.render_lines(table, pad=False):
        line = Text.assemble(*((segment.text, segment.style or "") for segment in segments))
        line.rstrip()
        console.print(line, soft_wrap=True)


def _guarantee(result: Result) -> tuple[str, str, str]:
    """The first word on the result, its colour, and its meaning."""
    if words := _EMPTY.get(found := outcome_of(result)):
        word, colour, meaning = words
        is_local = found is Outcome.LITTLE_ROOM and result.model.safe.window
        return word, colour, f"within the window, {meaning}" if is_local else meaning
    colour, meaning = _GUARANTEES[result.guarantee]
    if result.guarantee == "proved" and result.model.controls:
        meaning = _UNDER_LAWS if result.method == "funnel" else f"with its controller, {meaning}"
    return result.guarantee, colour, meaning


def _outer_volume(result: Result, bound: float) -> str:
    figure = messages.at_most(bound, 6)
    return f"about {figure}" if messages.SAMPLED_OUTER in result.notes else figure


def _measure(result: Result) -> str:
    safe = result.model.safe
    if safe.has_box:
        share = f"{_share(result.volume, result)} of the safe set's {result.safe_volume:.6g}"
        return f"{_volume(result)}, {share}{_where(result)}"
    is_polyhedron = all(affine_form(constraint.expr, safe.symbols) for constraint in safe.constraints)
    whole = "the safe set is unbounded" if is_polyhedron else "no bound on the safe set is known"
    return f"{_volume(result)}{_where(result)}; {whole}"


def _where(result: Result) -> str:
    return " within the window" if result.model.safe.window else ""


def _volume(result: Result) -> str:
    if result.volume == math.inf and not result.model.safe.has_box:
        return "infinite"
    return (
        f"{result.volume:.6g}" if result.volume_error is None else f"{result.volume:.5g} +/- {result.volume_error:.2g}"
    )


def _share(volume: float, result: Result) -> str:
    if not 0 < result.safe_volume < math.inf:
        return "an unknown share"
    share = min(max(100 * volume / result.safe_volume, 0.0), 100.0)
    return f"{share:.2f}%" if share >= 0.1 or not share else f"{share:.2g}%"


def _undecided(result: Result) -> str:
    if outcome_of(result) is Outcome.NO_STATE:
        return "nothing: every state can be driven out"
    if outcome_of(result) is Outcome.NONE_IN_WINDOW:
        return "nothing within the window, and every safe state beyond it"
    if messages.MAXIMAL in result.notes:
        return "nothing: every other state can be driven out"
    if getattr(result, "maximal", False):
        return "only a sliver along the border, lost to rounding"
    if result._is_empty and not result.safe_volume:
        return "states of the safe set, which has no volume to measure them by"
    beyond = " within the window, and what lies beyond it" if result.model.safe.window else ""
    if not result.model.safe.has_box:
        if result.outer_volume is None or result.outer_volume == math.inf:
            return "the rest of the safe set"
        gap = f"a volume of {max(result.outer_volume - result.volume, 0):.3g}"
    elif result.outer_volume is None:
        return f"the other {_share(result.safe_volume - result.volume, result)} of the safe set{beyond}"
    else:
        most = min(result.outer_volume, max(result.safe_volume, result.volume))
        gap = f"{_share(most - result.volume, result)} of the safe set"
        if result.safe_volume_error is not None and result.outer_volume >= result.safe_volume:
            return f"{gap}{beyond}"
    bound = _outer_volume(result, result.outer_volume)
    return f"{gap}{beyond}; the maximal set's volume{_where(result)} is at most {bound}"


def _explicit(data: dict[str, Any], is_proved_box: bool) -> str:
    volume, error = data["core_volume"], data["core_volume_error"]
    figure = "beyond the doubles" if volume is None else f"{volume:.4g}" + (f" +/- {error:.2g}" if error else "")
    if is_proved_box:
        return f"a box of safe states of volume {figure}, which is not invariant"
    cores = "the core" if data["core_count"] == 1 else f"the largest of {data['core_count']} cores"
    return f"{cores}, {'a box' if data['return_steps'] else 'an invariant set'} of volume {figure}"


def _survivors(data: dict[str, Any]) -> str:
    share, under = math.floor(1000 * data["survivor_share"]) / 10, " under a backup law" if data["law_count"] else ""
    missed = "; it may miss many states that only other inputs keep safe" if under else ""
    return f"of {data['survivors']:,} sampled states whose runs stayed safe{under}, it holds {share:g}%{missed}"


def _ellipsoid(data: dict[str, Any]) -> str:
    def listed(values: list[float]) -> str:
        return ", ".join(f"{value:.6g}" for value in values)

    if len(data["P"]) > _MOST_STATES_SHOWN:
        return "(x - centre)' P (x - centre) <= 1; --json gives them"
    form = "; ".join(map(listed, data["P"]))
    return f"(x - centre)' P (x - centre) <= 1, with about centre = [{listed(data['centre'])}] and P = [{form}]"


def _facet(normal: list[float], offset: float, names: Sequence[str]) -> str:
    terms = (
        f"-{name}" if value == -1 else f"{value:.6g}*{name}".removeprefix("1*")
        for value, name in zip(normal, names, strict=True)
        if value
    )
    return " + ".join(terms).replace("+ -", "- ") + f" <= {offset:.6g}"


def _next_step(result: Result, saved_to: str | None) -> str:
    if outcome_of(result) in (Outcome.NO_STATE, Outcome.NONE_IN_WINDOW, Outcome.LITTLE_ROOM):
        return "`dsps simulate` looks for a run that escapes"
    if outcome_of(result) is not Outcome.SAFE_STATES:
        if result.guarantee == "proved" and not any(note.startswith(messages.TRY_METHOD) for note in result.notes):
            return "`dsps simulate` shows what the runs from a state do"
        return "`dsps compare` tries every method that can take this model"
    if not saved_to:
        return "add --out R.npz to verify, query or export the set, and --plot P.png to draw it"
    has_c = result.model.controls and getattr(result, "projected", True)
    exported = "controller.c" if has_c else "set.csv"
    return f"dsps verify {saved_to}; dsps export {saved_to} --out {exported}"


def _picture(result: Result, ascii_only: bool) -> Text:
    view = choose_view([result.model], _PICTURE, margin=-0.01, boxes=[result._box])
    inside, outer = result._raster(view)
    safe = view.image(result._dynamics.is_safe(view.points()))
    kinds = np.where(inside, 3, np.where(safe, 1 if outer is None else 1 + outer, 0))
    marks, styles = " .?#" if ascii_only else " ·▒█", ("", "dim", "yellow", "blue")
    across, up = (
        f"{name} from {low:.4g} to {high:.4g}"
        for name, low, high in zip(result.states, result._dynamics.low, result._dynamics.high, strict=True)
    )
    key = [
        (f"{marks[3]} the set", styles[3]),
        *([] if outer is None else [(f"{marks[2]} undecided", styles[2])]),
        (f"{marks[1]} safe set", styles[1]),
        ("", ""),
        (f"across: {across}", ""),
        (f"up: {up}", ""),
    ]
    picture = Text(no_wrap=True)
    for row, line in enumerate(kinds.T[::-1]):
        picture.append_tokens((marks[kind], styles[kind]) for kind in line)
        picture.append_tokens([("  ", ""), *key[row : row + 1], ("\n", "")])
    return picture
