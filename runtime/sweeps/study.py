"""What a sweep asks, and the solving of one case."""

import hashlib
import itertools
import json
import math
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from dsps.compiler.front.driver import compile_model
from dsps.compiler.model.definition import Model
from dsps.dsl import ModelError
from dsps.dsl.source import tidy
from dsps.dsl.syntax.parser import first_edition_spelled_out
from dsps.runtime.methods.outcome import Outcome, outcome_of
from dsps.runtime.results.result import Result
from dsps.runtime.support.budget import STOP_WORDS
from dsps.runtime.support.errors import InputError, SolveError
from dsps.runtime.support.pool.tasks import version
from dsps.runtime.support.worker_process import ProcessLost
from dsps.runtime.sweeps.values import Case, exact_text

_MESSAGE_LENGTH = 4000  # characters; well within a spreadsheet's cell


class Finding(NamedTuple):
    """A row, less its params. docs/sweeps.md describes the fields."""

    guarantee: str | None = None
    volume: float | None = None
    outer_volume: float | None = None
    status: str = "failed"
    volume_error: float | None = None
    safe_volume: float | None = None
    method: str | None = None
    stopped_by: str | None = None
    seconds: float | None = None
    message: str | None = None


FIGURES = ("volume", "outer_volume", "volume_error", "safe_volume", "seconds")


@dataclass(frozen=True)
class Study:
    model: Model
    values: Mapping[str, list[Fraction]]
    settings: Mapping[str, Any]  # of `solve`, with the method; checked

    @cached_property
    def cases(self) -> list[Case]:
        """The last param changes fastest."""
        return list(itertools.product(*self.values.values()))

    @cached_property
    def titles(self) -> list[str]:
        """Of the params' columns."""
        return [f"param {name}" if name in (*Finding._fields, "file", "key") else name for name in self.values]

    @cached_property
    def fingerprint(self) -> str:
        """Of all that a case's answer depends on but its own values. Comments are no part of it."""
        lines = [code for line in self.model.source.text.split("\n") if (code := line.partition("#")[0].strip())]
        held = {name: text for name, text in self.model.params.items() if name not in self.values}
        # Rows that were found for another reading of the same text are not taken over.
        reread = [text for text in (self.model.source.text, *held.values()) if first_edition_spelled_out(text) != text]
        return digest([version(), lines, held, sorted(self.values), self.settings, *(["reread"] if reread else [])])

    def params(self, case: Case) -> dict[str, str]:
        return dict(zip(self.values, map(exact_text, case), strict=True))


class CaseRequest(NamedTuple):
    """What a worker needs. It holds the model as text, since only the cases are compiled there."""

    solve: Callable[[Model], Result]
    text: str
    filename: str
    params: Mapping[str, str]
    wants_file: bool


def digest(data: Any) -> str:
    return hashlib.sha256(json.dumps(data, sort_keys=True).encode()).hexdigest()


def solve_case(order: CaseRequest, params: Mapping[str, str]) -> tuple[Finding, bytes | None]:
    """And the result's file, as bytes, since a worker may not share the user's disk."""
    try:
        result = order.solve(compile_model(order.text, {**order.params, **params}, order.filename))
    except ProcessLost:  # a solver's own process was killed, so the case is tried again
        raise
    except ModelError as refusal:
        errors = (found for found in refusal.diagnostics if found.severity == "error")
        return failure("; ".join(f"line {found.line}: {found.sentence}" for found in errors)), None
    except (SolveError, InputError) as refusal:
        return failure(str(refusal), STOP_WORDS["time_limit"] in str(refusal)), None
    return _finding(result), _file(result) if order.wants_file else None


def failure(reason: str, is_overdue: bool = False) -> Finding:
    if is_overdue:
        return Finding(status="timed out", stopped_by="time_limit", message=_message(reason))
    return Finding(status="failed", message=_message(reason))


def _finding(result: Result) -> Finding:
    if result.stopped_by == "time_limit":
        status = "timed out"
    elif outcome_of(result) is Outcome.INCONCLUSIVE:
        status = "inconclusive"
    else:
        status = "stopped" if result.stopped_by else "done"
    return Finding(
        guarantee=result.guarantee,
        volume=_figure(result.volume),
        outer_volume=_figure(result.outer_volume),
        status=status,
        volume_error=_figure(result.volume_error),
        safe_volume=_figure(result.safe_volume),
        method=result.method,
        stopped_by=result.stopped_by,
        seconds=round(result.seconds, 3),
        message=_message(" ".join(result.warnings)),
    )


def _figure(value: float | None) -> float | None:
    return None if value is None or math.isnan(value) else float(value)


def _message(text: str) -> str | None:
    line = " ".join(tidy(text).split())
    return f"{line[:_MESSAGE_LENGTH]}..." if len(line) > _MESSAGE_LENGTH else line or None


def _file(result: Result) -> bytes:
    with tempfile.TemporaryDirectory() as folder:
        result.save(path := Path(folder, "result.npz"))
        return path.read_bytes()
