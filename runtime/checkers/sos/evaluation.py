"""Polynomials in floating point, on arrays of points."""

from collections.abc import Sequence

import numpy as np
from numpy.polynomial import chebyshev, polynomial

from dsps.compiler.algebra.polynomials import Monomial, Terms
from dsps.runtime.support.arrays import Floats


def basis_values(points: Floats, basis: Sequence[Monomial], as_chebyshev: bool = False) -> Floats:
    """(k, len(basis))"""
    exponents = np.array(basis, dtype=np.int64).reshape(len(basis), points.shape[1])
    values = np.ones((len(basis), len(points)))
    for column, powers in zip(points.T, exponents.T, strict=True):
        table = (chebyshev.chebvander if as_chebyshev else polynomial.polyvander)(column, powers.max(initial=0))
        values *= np.ascontiguousarray(table.T)[powers]
    return values.T


def terms_values(points: Floats, terms: Terms) -> Floats:
    return np.asarray(basis_values(points, list(terms)) @ np.array(list(terms.values()), dtype=float))
