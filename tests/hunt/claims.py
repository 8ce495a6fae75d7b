"""Each figure, note and warning of a result holds. Sentences are known by key words, and not by their wording."""

import math
import re
from functools import partial

import numpy as np
from scipy.stats import beta, binom

from hunt.linear import affine_steps, eigenvalue_sizes, is_unstable, stable_equilibrium
from hunt.states import check_lost

_HEDGES = r"not show|not mean|not tell|not known|not proved|whether|inner set|\bmay\b|\bmight\b"
_ONLY_VOLUME = r"almost|interior|volume|simulated"
_PART_ONLY = r"explicit part alone|counts what they reach"  # so the volume is a lower bound
_FIGURE = r"(\d+(?:\.\d+)?(?:e[-+]?\d+)?)"
_CHANCE = 1e-9  # that a right volume is reported
_ROUNDING = 1e-6  # of a volume
_FEW_HITS, _ZOOMED = 20, 96  # samples
_ZOOMS = (1 / 3, 1 / 16, 1 / 128)  # of the window's sides
_A_LITTLE = 0.1  # of the outer volume
_VI_TOLERANCE = 0.15  # of the set, on the hunt's coarse grids
_VI_LEAST_SAMPLES = 20


def sentences(result):
    return [*result.notes, *result.warnings]


def _saying(result, words):
    return [text for text in sentences(result) if re.search(words, text) and not re.search(_HEDGES, text)]


def check_empty(trial, result):
    if result.guarantee != "proved":
        return
    for text in _saying(result, r"\b(is|provably) empty|maximal set has no (volume|interior)"):
        says_all = re.search("provably|maximal set|every state", text) and not re.search(_ONLY_VOLUME, text)
        is_affine = "polytope" in trial.results  # it takes no other model
        if is_affine and (state := stable_equilibrium(trial.game)):
            trial.report("false empty", result.method, f"{list(state)} is a stable equilibrium, yet: {text}")
        elif says_all:
            check_lost(trial, result.method, "false empty", _nowhere, trial.safe_points[:4], trial.landmarks)
        elif any(other.volume > (other.volume_error or 0) for other in trial.proved().values()):
            trial.report("false empty", result.method, f"a set with a volume is proved, yet: {text}")
        elif trial.window_volume and not (is_affine and is_unstable(trial.game)):
            check_lost(trial, result.method, "false empty", _nowhere, trial.safe_points[:4], trial.landmarks[:0])


def _nowhere(points):
    return np.zeros(len(points), dtype=bool)


def check_unstable(trial, result):
    for text in _saying(result, r"\bunstable.*eigenvalue|eigenvalue.*\bunstable"):
        sizes = [size for matrix, _ in affine_steps(trial.game) for size in eigenvalue_sizes(matrix)]
        if sizes and not any(size > 1 for size in sizes):
            trial.report("false unstable", result.method, f"no eigenvalue is above 1 in size, yet: {text}")


def check_maximal(trial, result):
    if getattr(result, "maximal", False) or _saying(result, r"\bis the maximal set"):
        left_out = trial.safe_points[~trial.nearly(result.contains, trial.safe_points)]
        near = partial(trial.nearly, result.contains)
        check_lost(trial, result.method, "false maximal", near, left_out[:2], trial.landmarks[:0])
    for text in _saying(result, r"a little inside"):
        if result.outer_volume is None or result.volume < (1 - _A_LITTLE) * result.outer_volume:
            detail = f"the volume is {result.volume} and the outer one {result.outer_volume}, yet: {text}"
            trial.report("not a little", result.method, detail)


def check_figures(trial, result):
    """A bound that a sentence puts on the maximal set leaves room for every proved set."""
    largest = max((other.volume - 2 * (other.volume_error or 0) for other in trial.proved().values()), default=0)
    for text in sentences(result):
        bounds = [float(figure) for figure in re.findall(rf"volume is at most {_FIGURE}", text)]
        for figure in re.findall(rf"{_FIGURE}% of the maximal set may be missing", text):
            kept = 1 - float(figure) / 100
            bounds += [(result.volume + 2 * (result.volume_error or 0)) / kept] if kept > 0 else []
        if any(largest > bound * (1 + _ROUNDING) for bound in bounds):
            trial.report("false figure", result.method, f"a volume of {largest} is proved, yet: {text}")


def check_volumes(trial, result):
    def report(detail):
        trial.report("wrong volume", result.method, detail)

    window, error, safe_error = trial.window_volume, 2 * (result.volume_error or 0), 2 * (result.safe_volume_error or 0)
    if not np.finfo(float).tiny < window < math.inf:
        return
    if not trial.model.safe.has_box:
        _check_volume_of_part(trial, result)
        return
    if result.volume - error > (result.safe_volume + safe_error) * (1 + _ROUNDING):
        report(f"the set's {result.volume} is above the safe set's {result.safe_volume}")
    if trial.case.safe_share is not None:
        if abs(result.safe_volume - (known := trial.case.safe_share * window)) > safe_error + known * 100 * _ROUNDING:
            report(f"the safe set's is {known}, not {result.safe_volume} ± {result.safe_volume_error}")
    elif not _fits(len(trial.safe_points), len(trial.judged), result.safe_volume / window, safe_error / window):
        report(f"{len(trial.safe_points)} of {len(trial.judged)} samples are safe, for {result.safe_volume / window}")
    # Only a run that was cut short may give a mere part's volume, and it must say so.
    is_part = bool(result.stopped_by and _saying(result, _PART_ONLY))
    trial.counts["volumes of a part" if is_part else "volumes sampled"] += 1
    samples = trial.samples[: 256 if getattr(result, "reach_steps", 0) else None]
    hits, share = int(result.contains(samples).sum()), result.volume / window
    if not (_fits(hits, len(samples), share, error / window) or (is_part and hits / len(samples) >= share)):
        report(f"{hits} of {len(samples)} samples are inside, for a share of {share}")
    elif not is_part and hits < _FEW_HITS and (least := _least_share(trial, result)) > share + error / window:
        report(f"samples close to a state of the set show a share of {least} at least, and not {share}")
    for method, other in trial.proved().items() if result.outer_volume is not None else ():
        if other.volume - 2 * (other.volume_error or 0) > result.outer_volume * (1 + _ROUNDING):
            report(f"the outer volume {result.outer_volume} is under the {other.volume} that {method} proved")


def _check_volume_of_part(trial, result):
    """With no window, a funnel names the box that it measures in, to four digits."""
    if result.method != "funnel" or not result.volume or _saying(result, _PART_ONLY):
        return
    sides = re.findall(rf"in \[(-?{_FIGURE}), (-?{_FIGURE})\]", " ".join(_saying(result, "volume is of the part")))
    if len(sides) != len(trial.widths):
        trial.report("wrong volume", result.method, f"no note says where its {result.volume} was measured")
        return
    low, high = np.array(sides, float)[:, ::2].T
    hits = int(result.contains(trial.random.uniform(low, high, (_ZOOMED, len(low)))).sum())
    share, error = np.array([result.volume, 2 * (result.volume_error or 0)]) / np.prod(high - low)
    trial.counts["volumes sampled"] += 1
    if not _fits(hits, _ZOOMED, share, error + 1e-3 * len(low) * share):
        trial.report("wrong volume", result.method, f"{hits} of {_ZOOMED} samples are inside, for a share of {share}")


def _least_share(trial, result):
    """Of the window, for a set so small that a sample of all the window says little."""
    least = 0.0
    for anchor in trial.landmark_units[result.contains(trial.landmarks)][:1]:
        for size in _ZOOMS:
            low, high = np.clip([anchor - size, anchor + size], -1, 1)
            hits = result.contains(trial.placed(trial.random.uniform(low, high, (_ZOOMED, len(anchor))))).sum()
            if hits:
                least = max(least, beta.ppf(_CHANCE, hits, _ZOOMED - hits + 1) * np.prod((high - low) / 2))
    return least


def _fits(hits, count, share, error):
    low, high = np.clip([share - error - _ROUNDING, share + error + _ROUNDING], 0, 1)
    if abs(hits - count * share) <= 3 * math.sqrt(count * low * (1 - high)) + 0.5:
        return True
    return binom.cdf(hits, count, low) > _CHANCE and binom.sf(hits - 1, count, high) > _CHANCE


def check_stop(trial, result):
    if result.stopped_by and not any(
        re.search(r"(?i)stop|limit|cut short|resolution|gave up", w) for w in result.warnings
    ):
        trial.report("silent stop", result.method, f"stopped by {result.stopped_by}, with no warning")


def check_estimate(trial, result):
    """An estimate lies near every proved bracket, or warns."""
    if result.guarantee != "estimate" or any(
        re.search(r"(?i)estimate|stop|shrink|cross-check", w) for w in result.warnings
    ):
        return
    inside = result.contains(trial.samples)
    for method, other in trial.proved().items():
        proved = other.contains(trial.samples)
        wrong = int((proved & ~inside).sum() + (inside & ~other.may_contain(trial.samples)).sum())
        if wrong > max(_VI_TOLERANCE * (inside | proved).sum(), _VI_LEAST_SAMPLES):
            trial.report("silent estimate", result.method, f"{wrong} of {len(inside)} samples contradict {method}")


def advised_methods(text, methods):
    """The methods that a message tells the user to run."""
    advice = re.findall(r"(?i)(?:--method|\btry\b|\buse\b)[^.;]*", text)
    named = rf"(?:--method |\bor |`)({'|'.join(methods)})\b"
    return {method for part in advice for method in re.findall(named, part)}
