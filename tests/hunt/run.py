"""Solves one model by each method, and puts every result through every check."""

import math
import signal
import time
import traceback
from collections.abc import Callable
from contextlib import contextmanager, nullcontext
from types import SimpleNamespace
from typing import NamedTuple
from unittest import mock

import dsps
from dsps.runtime.support import budget
from hunt import agreement, claims, files, journeys, runs, states
from hunt.meaning import arithmetic
from hunt.models.generator import generate, kind_of
from hunt.trial import Trial


class Effort(NamedTuple):
    period: int  # the method runs on one seed in so many
    seconds: float  # of CPU, after which the search gets a Ctrl-C
    settings: Callable  # of the number of states


METHODS = {
    "pave": Effort(1, 0.04, lambda size: {"gap": (0.02, 0.15, 0.4)[size - 1], "time_limit": 20}),
    "polytope": Effort(1, 0.15, lambda _: {"reach": 8, "time_limit": 1}),
    "sos": Effort(5, 0.4, lambda size: {"degree": 4 if size == 1 else 2, "time_limit": 20}),
    "vi": Effort(17, 0.4, lambda size: {"grid": (201, 31, 11)[size - 1], "samples": 3, "time_limit": 20}),
    "funnel": Effort(7, 1.0, lambda _: {"reach": 300, "time_limit": 10}),
}
CHECKS = [
    states.check_inside,
    states.check_outside,
    runs.check_runs,
    journeys.check_journeys,
    agreement.check_agreement,
    claims.check_empty,
    claims.check_unstable,
    claims.check_maximal,
    claims.check_figures,
    claims.check_volumes,
    claims.check_stop,
    claims.check_estimate,
    files.check_files,
]
_ADVICE_PERIOD = 5  # following advice costs a solve
_WHOLE_PERIOD = 4  # one plant in so many gets no Ctrl-C, so that its volume is sampled
_VEHICLE_SECONDS = 4  # a time limit in place of the Ctrl-C, since the last stages find the manoeuvres
_PARTING_REACH = 40  # steps, where each is dear
PATIENCE = 3600  # seconds
_NO_TIME = 1e-3  # enough for a method to refuse a model
_SAME_VOLUME = 0.01


def hunt(seed, case=None, methods=None, is_patient=False):
    """The finished Trial of a seed's model, or of `case`. If it `is_patient`, no clock cuts a search short."""
    with arithmetic.precision():
        trial = Trial(case or generate(seed), seed)
    trial.counts["models"] += 1
    trial.time_limit = PATIENCE if is_patient else None
    with _reporting_crashes(trial, "compiler"):
        try:
            trial.model = dsps.loads(trial.case.text)
        except dsps.ModelError:
            trial.counts["refused"] += 1
    if trial.model is None:
        return trial
    messages = {}
    for method in methods or _methods_for(seed):
        with _reporting_crashes(trial, method):
            is_whole = is_patient or (kind_of(seed) == "plant" and seed % _WHOLE_PERIOD == _WHOLE_PERIOD - 1)
            is_whole |= bool(trial.case.family)
            messages[method] = _solve(trial, method, math.inf if is_whole else METHODS[method].seconds)
    trial.counts["with a proved volume"] += any(result.volume > 0 for result in trial.proved().values())
    for result in trial.results.values():
        check(trial, result)
    for method, texts in messages.items() if seed % _ADVICE_PERIOD == 0 else ():
        with _reporting_crashes(trial, method):
            check_advice(trial, method, texts)
    with _reporting_crashes(trial, "polytope"):
        _check_no_limit(trial)
    return trial


def _methods_for(seed):
    if kind_of(seed) == "plant":
        return ["funnel"]
    if kind_of(seed) == "vehicle":
        return ["funnel", "polytope"]
    return [name for name, effort in METHODS.items() if seed % effort.period == 0]


def check(trial, result):
    for each in CHECKS:
        with _reporting_crashes(trial, result.method), arithmetic.precision():
            each(trial, result)


@contextmanager
def _reporting_crashes(trial, method):
    try:
        yield
    except Exception as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        trial.report("crash", method, f"{type(error).__name__}: {error} ({place.filename}:{place.lineno})")


class _Allowance:
    """Presses Ctrl-C once a search has had its CPU time. A time limit would let a busy machine starve the hunt."""

    def __init__(self, seconds):
        self._seconds, self._deadline, self._usual_handler = seconds, None, signal.getsignal(signal.SIGINT)

    def __call__(self, event):
        if self._deadline is None or event.is_notice:
            self._deadline = time.process_time() + self._seconds
        elif time.process_time() > self._deadline and signal.getsignal(signal.SIGINT) is not self._usual_handler:
            self._deadline = float("inf")
            signal.raise_signal(signal.SIGINT)


def _cpu_clock():
    """Under it a time limit counts CPU time, so that a busy machine does not starve a search."""
    return mock.patch.object(budget, "time", SimpleNamespace(perf_counter=time.process_time))


def warm_up():
    """Compiles or loads the kernels, so that no model pays for them."""
    for kind in ("control", "disturbance"):
        model = dsps.loads(f"state x\nsafe x in [-2, 2]\n{kind} u in [-0.1, 0.1]\nx' = x^2 + u")
        dsps.solve(model, "pave", gap=0.01).contains([[0.0]])
        dsps.solve(model, "vi", grid=21)
        dsps.solve(model, "funnel", time_limit=1).contains([[0.0]])
        dsps.simulate(model, [0.0], 1)
    flowing = dsps.loads("state x\nsafe x in [-2, 2]\nperiod 0.5\nder(x) = x^2 - x")
    dsps.solve(flowing, "pave", gap=0.1)
    dsps.solve(flowing, "funnel", time_limit=1)


def _solve(trial, method, seconds):
    """Returns all that the user is told."""
    settings = METHODS[method].settings(len(trial.widths))
    if method == "funnel" and trial.case.family:
        settings["time_limit"] = _VEHICLE_SECONDS
    if trial.time_limit:
        settings["time_limit"] = trial.time_limit
    if method == "funnel" and trial.has_parting_flows:
        settings["reach"] = _PARTING_REACH
    try:
        with _cpu_clock() if trial.case.family else nullcontext():
            trial.results[method] = dsps.solve(trial.model, method, progress=_Allowance(seconds), **settings)
    except (dsps.ModelError, dsps.InputError) as refusal:
        return [str(refusal)]
    except dsps.SolveError as failure:
        trial.counts[f"failures of {method}"] += 1
        return [str(failure)]
    trial.counts[f"solves by {method}"] += 1
    return claims.sentences(trial.results[method])


def check_advice(trial, method, texts):
    for text in texts:
        for advised in claims.advised_methods(text, METHODS) - trial.results.keys():
            if not _takes(trial.model, advised):
                trial.report("bad advice", method, f"{advised} refuses the model, yet: {text}")


def _takes(model, method):
    if method in ("pave", "vi"):  # documented to take any model with a box
        return True
    try:
        dsps.solve(model, method, **METHODS[method].settings(len(model.state_names)) | {"time_limit": _NO_TIME})
    except dsps.SolveError:
        return True
    except dsps.ModelError:
        return False
    return True


def _check_no_limit(trial):
    """A large box that stands for "no limit" changes no maximal set."""
    result = trial.results.get("polytope")
    if not (trial.case.snug_text and result) or result.stopped_by:
        return
    try:
        snug = dsps.solve(dsps.loads(trial.case.snug_text), "polytope", **result.settings)
    except (dsps.ModelError, dsps.SolveError):
        return
    if snug.maximal and abs(result.volume - snug.volume) > _SAME_VOLUME * snug.volume + (result.volume_error or 0):
        trial.report("large box", "polytope", f"the volume is {result.volume}, and {snug.volume} without the box")
