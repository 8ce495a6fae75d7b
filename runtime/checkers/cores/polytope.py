"""A polytope core's proof, by Farkas's lemma: a sum of its facets implies each claim, with room for all rounding."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from dsps.compiler.intervals.roundoff import EPSILON
from dsps.runtime.checkers.cores.forms import Rows, padded
from dsps.runtime.checkers.cores.shapes import PolytopeCore, numbers
from dsps.runtime.checkers.cores.system import System
from dsps.runtime.checkers.verdict import NotProved
from dsps.runtime.support.arrays import Floats


class CoreObligation(NamedTuple):
    """On the cube, the premises imply each target strictly."""

    claim: str
    premises: Rows
    targets: Rows


def obligations(core: PolytopeCore, scale: Floats, system: System) -> Iterator[CoreObligation]:
    """The cube proves itself. Its sums give M <= c + r M for the largest |z|, with c >= 0 and c + r < 1; so M < 1."""
    inner, outer = _scaled(core, scale)
    yield CoreObligation("the core is bounded", outer, Rows.cube(len(scale)))
    yield CoreObligation("the core is safe", outer, system.needs)
    for branch in system.branches:
        targets = Rows.joined([branch.needs, *(step.preimages(inner) for step in branch.steps)])
        yield CoreObligation("every step stays in the core", Rows.joined([outer, branch.guard]), targets)


def check_polytope(core: PolytopeCore, scale: Floats, system: System, proofs: list[Any]) -> None:
    claims = list(obligations(core, scale, system))
    if len(claims) != len(proofs):
        raise NotProved("the multipliers do not fit the model's modes")
    for obligation, proof in zip(claims, proofs, strict=True):
        if not len(obligation.targets.offsets) or _implies(obligation, proof):
            continue
        if not (obligation.targets is system.needs and _implies_in_any_order(obligation, proof)):
            raise NotProved(f"the multipliers do not show that {obligation.claim}")


def _implies_in_any_order(obligation: CoreObligation, proof: Any) -> bool:
    """An older file also has a sum for each safe bound that only restates a periodic range."""
    sums = [[[0, *entry[1:]] for entry in proof if entry[0] == target] for target in {entry[0] for entry in proof}]
    rows = (Rows(normal[None], offset[None]) for normal, offset in zip(*obligation.targets, strict=True))
    return all(any(_implies(obligation._replace(targets=row), each) for each in ([], *sums)) for row in rows)


def _scaled(core: PolytopeCore, scale: Floats) -> tuple[Rows, Rows]:
    """Rows in z that imply the facets, and rows that the facets imply."""
    normals, offsets = core.A * scale, core.b - core.A @ core.rest
    rounding = padded((len(scale) + 3) * EPSILON * (np.abs(core.b) + np.abs(core.A) @ np.abs(core.rest)))
    if not (normals / scale == core.A).all() or not (offsets > rounding).all():
        raise NotProved("the rest is not well inside the core")
    return Rows(normals, offsets - rounding), Rows(normals, offsets + rounding)


def _implies(obligation: CoreObligation, proof: Any) -> bool:
    """The proof lists (target, premise, weight). What a sum leaves of a normal adds at most its 1-norm on the cube."""
    _, premises, targets = obligation
    entries = numbers(proof, "multipliers", (None, 3)) if proof != [] else np.empty((0, 3))
    counts = (len(targets.offsets), len(premises.offsets))
    if (entries < 0).any() or (entries[:, :2] >= counts).any():
        return False
    (target, premise), weights = entries[:, :2].astype(int).T, entries[:, 2:]
    terms = weights * np.column_stack(premises)[premise]
    sums, sizes = np.zeros((counts[0], terms.shape[1])), np.abs(targets.normals).sum(axis=1)
    np.add.at(sums, target, terms)
    np.add.at(sizes, target, np.abs(terms).sum(axis=1))
    rounding = (np.bincount(target, minlength=counts[0]) + 4) * EPSILON * sizes
    left_over = padded(np.abs(targets.normals - sums[:, :-1]).sum(axis=1) + rounding)
    return bool((sums[:, -1] + left_over < targets.offsets).all())
