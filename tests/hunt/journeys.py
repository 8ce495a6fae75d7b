"""A vehicle's set holds no state that its closed form dooms, and long closed loops from it stay safe."""

import numpy as np

from hunt.states import check_steps, control_of

_BORDER, _BISECTIONS, _SAMPLED = 8, 30, 64
_LOOPS, _STEPS = 9, 80
_WILD = (0.3, 1, 1e3, 1e170)  # sizes of a wish, beside its control's
_MEAN_HOLD = 25  # steps for which a wish, or a taste for one disturbance, is kept


def check_journeys(trial, result):
    if not trial.case.family or result.guarantee != "proved":
        return
    points = with_standstills(trial, np.vstack([trial.landmarks, trial.samples[:_SAMPLED]]))
    inside = points[result.contains(points)]
    trial.counts[f"{trial.case.family}: sets by {result.method}"] += bool(len(inside))
    trial.counts["doomed states asked"] += int(trial.case.is_doomed(points).sum())
    if not len(inside):
        return
    for core in getattr(result, "cores", ()):
        trial.counts[f"{core['kind']} cores"] += 1
    border, _ = trial.border(result.contains, _BORDER, _BISECTIONS, also=inside)
    check_doomed(trial, result, np.vstack([inside, border]), "is inside")
    standing = inside[(inside[:, list(trial.case.speeds)] == 0).all(axis=1)]
    starts = np.vstack([trial.some(each, _LOOPS // 3) for each in (border, standing, inside)])
    _drive(trial, result, trial.random.permutation(starts))


def with_standstills(trial, points):
    """And each again with its speeds at exactly 0."""
    return np.vstack([points, np.where(np.isin(range(points.shape[1]), trial.case.speeds), 0.0, points)])


def check_doomed(trial, result, points, words):
    for point in points[trial.case.is_doomed(points)][:1] if trial.case.is_doomed else ():
        trial.report("false proof", result.method, f"{point.tolist()} {words}, and no controller can save it")


def may_refuse(result):
    """A box that is set anew, or a manoeuvre that is sought anew, need not be found again a step later."""
    kinds = {core["kind"] for core in getattr(result, "cores", ())}
    return bool(kinds & {"stopping", "settling"} or getattr(result, "planning", None))


def inputs_served(trial, result, points, inputs):
    """Whether each state of a closed loop has got an allowed input. No state of the set itself may be refused."""
    controls, is_served = trial.oracle.controls, np.ones(len(points), dtype=bool)
    for place, (point, row) in enumerate(zip(points, inputs, strict=True)):
        if (control := control_of(controls, row)) is not None and controls.holds(control) is not False:
            continue
        is_served[place], kind = False, "refused" if np.isnan(row).any() else "bad input"
        if kind == "refused" and may_refuse(result) and not result.contains(point[None])[0]:
            trial.counts[f"{trial.case.family or 'other'}: loops ended by a refusal"] += 1
        else:
            trial.report(kind, result.method, f"a filtered run reaches {point.tolist()}, and gets {row.tolist()}")
    return is_served


def _drive(trial, result, points):
    """One loop in three is under `control`. The others keep to a wish for long, so that they press on a border."""
    crowd, random, sizes = trial.crowd, trial.random, trial.crowd.control_sizes
    loops, wishes = np.arange(len(points)), np.zeros((len(points), len(sizes)))
    tastes = np.zeros((len(points), len(crowd.moves)))
    trial.counts[f"{trial.case.family}: loops under {result.method}"] += len(points)
    for step in range(_STEPS):
        for loop in loops[(random.random(len(loops)) < 1 / _MEAN_HOLD) | (step == 0)]:
            wishes[loop] = sizes * random.normal(size=len(sizes)) * random.choice(_WILD)
            tastes[loop] = random.random(len(crowd.moves)) * random.integers(2)  # with none, it does the most harm
        inputs, is_wished = np.empty((len(loops), len(sizes))), loops % 3 > 0
        inputs[is_wished] = result.filter(points[is_wished], wishes[loops[is_wished]], outside="nan")
        inputs[~is_wished] = result.control(points[~is_wished], outside="nan")
        trial.counts["filtered steps"] += len(loops)
        is_served = inputs_served(trial, result, points, inputs)
        points, inputs, loops = points[is_served], inputs[is_served], loops[is_served]
        if not len(loops):
            return
        ends, fires = crowd.successors(points, inputs, is_fine=True)
        check_doomed(trial, result, ends[fires], "is where an input leads")
        harm = np.where(fires, crowd.harm(ends), -np.inf)
        has_left = harm.max(axis=1) > 0  # perhaps by the rounding of doubles alone, so the oracle decides
        check_steps(trial, result, points[has_left], inputs[has_left])
        trial.counts["loops ended by rounding"] += int(has_left.sum())
        moves = (harm + 1e3 * tastes[loops]).argmax(axis=1)
        points, loops = ends[np.arange(len(loops)), moves][~has_left], loops[~has_left]
