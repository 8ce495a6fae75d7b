"""Which of the methods that can take a model can prove most."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from dsps.compiler.algebra.limits import is_bounded
from dsps.compiler.model.definition import Model
from dsps.compiler.model.motion import Motion
from dsps.compiler.targets.affine import affine_system
from dsps.dsl import ModelError
from dsps.dsl.settings import BY_METHOD, COMMON
from dsps.runtime.methods import messages
from dsps.runtime.methods.applicability import obstacle, require_fit
from dsps.runtime.methods.job import Probation
from dsps.runtime.methods.outcome import Outcome, is_settled, outcome_of
from dsps.runtime.methods.polytope.ellipsoid.applicability import turns_forever
from dsps.runtime.methods.table import budget_of, checked_settings, run, run_in_turn, with_advice
from dsps.runtime.results.result import Result
from dsps.runtime.support.budget import Budget, ProgressCallback
from dsps.runtime.support.errors import SolveError

SECONDS = {
    "vi": 20.0,
    "pave": 20.0,
    "sos": 60.0,
    "polytope": 60.0,
    "funnel": 60.0,
}  # for a method that the user did not name
_FEW_STATES = 4
_MANY_STATES = 50  # with more, `polytope` gets more time
_TRIAL_SECONDS, _TRIAL_SHARE = 3.0, 0.25  # of the time limit, if that is less
_TRIAL_UNDECIDED = (0.25, 0.25, 0.15, 0.1)  # by the number of states: the more, the less the rest of the time gains
_TRIAL_UNDECIDED_AT_REST = 0.02
_QUICK = ("polytope", "funnel")  # these answer in seconds, or soon find that they cannot


class Option(NamedTuple):
    method: str
    reason: str


def options(model: Model) -> list[Option]:
    """The methods that prove, best first. If there is none, raises ModelError with what `pave` lacks."""
    size, ranked, is_affine = len(model.states), list[tuple[float, str, str]](), False
    with suppress(ModelError):
        require_fit("polytope", model)
        system, is_affine = affine_system(model), True
        if system.curved and turns_forever(model):
            ranked.append((0, "polytope", messages.TURNS))
        elif system.has_guards or system.curved:
            ranked.append((2 if system.has_guards else 4, "polytope", messages.is_of_kind("piecewise affine", size)))
        else:
            ranked.append((0, "polytope", messages.LINEAR))
    if not obstacle(model, "sos"):
        ranked.append((3, "sos", messages.is_of_kind("polynomial", size)))
    if not obstacle(model, "funnel"):
        has_many = size >= _FEW_STATES and not is_affine
        reason = messages.is_of_kind("nonlinear", size) if has_many else messages.FOLLOWS_RUNS
        ranked.append((4.5 if is_affine else 2.5, "funnel", reason))
    if not ranked:
        require_fit("pave", model)
    if not obstacle(model, "pave"):
        is_small = size <= _FEW_STATES - bool(model.flows)
        ranked.append(
            (1, "pave", messages.suits_boxes(size)) if is_small else (5, "pave", messages.strains_boxes(size))
        )
    return [Option(method, reason) for _, method, reason in sorted(ranked)]


def _schedule_of(model: Model) -> list[Option]:
    """The funnel, and the best two of the others."""
    ranked = options(model)
    others = [option for option in ranked if option.method != "funnel"][:2]
    return [option for option in ranked if option.method == "funnel" or option in others]


def default_seconds(model: Model, method: str) -> float:
    scale = max(1.0, (len(model.states) / _MANY_STATES) ** 2) if method == "polytope" else 1.0
    return SECONDS[method] * scale


def run_best(model: Model, given: Mapping[str, Any], progress: ProgressCallback | None) -> Result:
    """Runs the best method. If that proves nothing and rules little out, the next one gets a turn."""
    own = [name for name, value in given.items() if value is not None and name not in COMMON]
    if own:
        fitting = [method for method, known in BY_METHOD.items() if own[0] in known]
        owners = [method for method in fitting if set(own) <= BY_METHOD[method].keys()]
        able = [method for method in owners if not obstacle(model, method)] if len(owners) > 1 else []
        method = (able or owners or fitting or ["pave"])[0]
        result = run(model, method, checked_settings(model, method, given), progress, default_seconds(model, method))
        return replace(result, notes=[messages.chose_by_setting(method, own[0]), *result.notes])
    turns = _Schedule(model, given, progress)
    turns.take()
    return turns.best()


def _merit(result: Result) -> tuple[Outcome, float]:
    """The least is the best."""
    found = outcome_of(result)
    return found, (result.volume_error or 0.0) - result.volume if found is Outcome.SAFE_STATES else 0.0


def _tolerated(model: Model) -> float:
    """Of the boxes' outer set, as undecided after their trial. They come slowly to a plant that stops or drifts."""
    motion, periodic = Motion(model), {each.axis for each in model.periodic}
    has_limit_at_rest = bool(model.controls) and any(0 in side for side in model.safe.limits)
    is_open = any(not is_bounded((model.safe.limits[axis],)) for axis in motion.unread - periodic)
    if has_limit_at_rest or is_open or motion.constant or motion.ranged:
        return _TRIAL_UNDECIDED_AT_REST
    return _TRIAL_UNDECIDED[len(model.states) - 1]


class _Schedule:
    """Boxes that come first are on trial: if they are slow, the quick methods go before the rest of their time."""

    def __init__(self, model: Model, given: Mapping[str, Any], progress: ProgressCallback | None) -> None:
        self._model, self._given, self._options = model, given, _schedule_of(model)
        self._limit = checked_settings(model, self._options[0].method, given).get("time_limit")
        self._whole = Budget(self._limit, progress=progress)
        self._results: list[Result] = []
        self._tried: list[str] = []
        self._failures: dict[str, SolveError] = {}
        self._gave_way = False  # whether the boxes failed their trial
        self._stopped_by: str | None = None  # what cut a later turn short, or kept it from starting

    def take(self) -> None:
        first, *rest = (option.method for option in self._options)
        quick = [method for method in rest if method in _QUICK] if first == "pave" else []
        self._run(first, is_trial=bool(quick))
        if self._gave_way:
            boxes = self._results[0]
            for method in quick:
                if not self._outdoes(boxes):
                    self._run(method)
            if not self._outdoes(boxes):
                self._run("pave")
        for method in rest:
            if method not in self._tried and self._is_worth_a_turn(method):
                self._run(method)

    def best(self) -> Result:
        if not self._results:
            raise next(iter(self._failures.values()), SolveError("the time limit left no time to solve"))
        # Of equals, the method that came first, in its last turn.
        best = min(reversed(self._results), key=lambda result: (_merit(result), self._tried.index(result.method)))
        proving = {result.method for result in self._results if outcome_of(result) is Outcome.SAFE_STATES}
        first, reason = self._options[0].method, dict(self._options)[best.method]
        others = [method for method in dict.fromkeys(self._tried) if method != best.method]
        if is_settled(best):
            on_others = [messages.tried_too(method, method in proving) for method in others if method != first]
        else:
            on_others = [note for method in others for note in messages.failed_too(method, self._reasons(method))]
        notes = [
            messages.chose(best.method, reason, best.method == first, first in proving),
            *best.notes,
            *on_others,
        ]
        best, is_late = replace(best, notes=notes, seconds=self._whole.elapsed), self._whole.ran_late
        stopped_by = self._stopped_by or ("time_limit" if is_late else None)
        if stopped_by and (not best.stopped_by or (is_late and best.stopped_by not in ("time_limit", "interrupt"))):
            best = replace(
                best, stopped_by=stopped_by, warnings=[*best.warnings, messages.stopped(stopped_by, is_late)]
            )
        return with_advice(best, self._tried)

    def _reasons(self, method: str) -> list[str]:
        """What it said in its last turn, less what is said of the model whatever the method."""
        if method in self._failures:
            return [messages.as_sentence(str(self._failures[method]))]
        result = next(result for result in reversed(self._results) if result.method == method)
        shared = {*messages.about_model(self._model), messages.SAMPLED_OUTER}
        return [sentence for sentence in (*result.warnings, *result.notes) if sentence not in shared]

    def _outdoes(self, boxes: Result) -> bool:
        """Whether another method has proved about as much as more time could give the boxes."""
        best = min(self._results, key=_merit)
        halfway = (boxes.volume + (boxes.outer_volume or 0.0)) / 2 if is_settled(boxes) else 0.0
        return best is not boxes and is_settled(best) and best.volume >= halfway

    def _is_worth_a_turn(self, method: str) -> bool:
        """Where little room is left, the safe set's box may stand for no limit, and not every method sees past that."""
        if not self._results:
            return True
        best = min(self._results, key=_merit)
        has_room = outcome_of(best) not in (Outcome.LITTLE_ROOM, Outcome.NONE_IN_WINDOW)
        return not is_settled(best) and (has_room or method in _QUICK)

    def _run(self, method: str, is_trial: bool = False) -> None:
        settings = checked_settings(self._model, method, self._given)
        budget = budget_of(settings, None, self._whole)
        if "time_limit" not in settings and not self._limit:
            budget = budget.by_default(default_seconds(self._model, method))
        settings["time_limit"] = budget.seconds_left if self._tried or not self._limit else self._limit
        if self._stopped_by or settings["time_limit"] <= 0:
            self._stopped_by = self._stopped_by or "time_limit"
            return
        self._tried.append(method)
        seconds = min(_TRIAL_SECONDS, _TRIAL_SHARE * settings["time_limit"])
        trial = Probation(seconds, _tolerated(self._model)) if is_trial else None
        try:
            self._results.append(run_in_turn(self._model, method, settings, budget, trial))
        except SolveError as error:
            if error.was_interrupted and not self._results:
                raise
            self._failures[method], self._stopped_by = error, "interrupt" if error.was_interrupted else None
        else:
            stopped_by = self._results[-1].stopped_by
            self._stopped_by = "interrupt" if stopped_by == "interrupt" else None
            is_early = budget.spent < 2 * _TRIAL_SHARE * settings["time_limit"]
            self._gave_way = is_trial and stopped_by == "time_limit" and is_early
