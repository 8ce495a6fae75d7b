"""Gram bases, pruned to the Newton polytope of what they must express.

Every basis is closed under lowering an exponent. So the Chebyshev polynomials with the same indices span
the same space, and a solver may use either.
"""

import operator
from collections.abc import Iterable

from dsps.compiler.algebra.polynomials import Monomial, Terms, degree
from dsps.compiler.targets.sos.claims import SosClaim

Basis = tuple[Monomial, ...]

MOST_MONOMIALS = 1500  # in one basis; its program would need some 100 GB


class BasisTooLarge(Exception):
    pass


def in_order(monomials: Iterable[Monomial]) -> Basis:
    return tuple(sorted(monomials, key=lambda monomial: (sum(monomial), monomial[::-1])))


def up_to(size: int, most: int, axes: Iterable[int] | None = None, limit: int = MOST_MONOMIALS) -> set[Monomial]:
    """Every monomial of total degree at most `most`, in the variables at `axes`."""
    units = {
        (0,) * size,
        *(tuple(int(i == axis) for i in range(size)) for axis in (range(size) if axes is None else axes)),
    }
    return _repeated(units, most, size, limit)


def sums(left: Iterable[Monomial], right: Iterable[Monomial]) -> set[Monomial]:
    listed = list(right)
    return {tuple(map(operator.add, a, b)) for a in left for b in listed}


def gram_bases(claim: SosClaim, u_degree: int, multiplier_degree: int | None) -> list[Basis]:
    """The basis of the claim's own square, then one for each premise's multiplier.

    With no degree given, a multiplier reaches as far as the claim's polynomial does.
    """
    main = _halves(claim.constant, claim.size)
    for weight, arguments, _ in claim.composites:
        support = _lowered({(0,) * claim.size, *(monomial for argument in arguments for monomial in argument)})
        main |= sums(_halves(weight, claim.size), _repeated(support, (u_degree + 1) // 2, claim.size))
    main = _filled(main)
    multipliers = []
    for premise in claim.premises:
        halves = _halves(premise, claim.size)
        if multiplier_degree is None:
            tops = [half for half in halves if sum(half) == max(map(sum, halves))]
            below = sums(main, [tuple(-exponent for exponent in top) for top in tops])
            multipliers.append({(0,) * claim.size, *(monomial for monomial in below if min(monomial, default=0) >= 0)})
        else:
            multipliers.append(up_to(claim.size, multiplier_degree // 2))
    for premise, basis in zip(claim.premises, multipliers, strict=True):
        main = main | sums(basis, _halves(premise, claim.size))
    return [in_order(_filled(main)), *map(in_order, multipliers)]


def _halves(terms: Terms, size: int) -> set[Monomial]:
    """Monomials whose products in pairs give each of the terms."""
    axes = [axis for axis in range(size) if any(monomial[axis] for monomial in terms)]
    return up_to(size, (degree(terms) + 1) // 2, axes)


def _repeated(support: set[Monomial], times: int, size: int, limit: int = MOST_MONOMIALS) -> set[Monomial]:
    reached = {(0,) * size}
    for _ in range(times):
        reached = _within(sums(reached, support), limit)
    return reached


def _lowered(monomials: set[Monomial]) -> set[Monomial]:
    closed, fresh = set(monomials), monomials
    while fresh := {(*m[:i], m[i] - 1, *m[i + 1 :]) for m in fresh for i in range(len(m)) if m[i]} - closed:
        closed = _within(closed | fresh)
    return closed


def _filled(basis: set[Monomial]) -> set[Monomial]:
    """With the whole points of its convex hull that lie midway between two others."""
    while True:
        by_parity: dict[Monomial, list[Monomial]] = {}
        for monomial in _within(basis):
            by_parity.setdefault(tuple(exponent % 2 for exponent in monomial), []).append(monomial)
        middles = {tuple(e // 2 for e in total) for group in by_parity.values() for total in sums(group, group)}
        if middles <= basis:
            return basis
        basis = _lowered(middles)


def _within(monomials: set[Monomial], limit: int = MOST_MONOMIALS) -> set[Monomial]:
    if len(monomials) > limit:
        raise BasisTooLarge
    return monomials
