"""Lets a kernel hand a named tuple of arrays to its helpers as one pointer, where numba's internals allow."""

from typing import TYPE_CHECKING, TypeVar

from dsps.runtime.numerics.jit import inlined
from dsps.runtime.numerics.numba_internals import HAS_TABLES

Arrays = TypeVar("Arrays")

if HAS_TABLES and not TYPE_CHECKING:
    from dsps.runtime.numerics.numba_internals.references import tables_of
else:

    @inlined
    def tables_of(arrays: Arrays) -> Arrays:
        """The same array, or named tuple of arrays and of such tuples. It must not be returned.

        Each array must be in C order, and takes only `shape`, `len` and whole indices that are not negative.
        """
        return arrays
