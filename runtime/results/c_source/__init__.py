"""Translates kernels to C99, so that an exported filter is the code that Python runs.

The subset of Python that it takes:

- Values are floats, whole numbers, truths, tuples of floats, and rows of arrays. A name keeps one of these types.
- Statements are assignments, calls, `if`, `while`, `for` over a `range`, `break`, `continue` and `return`.
- `//`, `%` and shifts take whole numbers that are not negative. A power is a square, unless it is constant.
- A parameter may be a named tuple. One such is the working space, and becomes a struct. The others are constants:
  their fields become tables and macros, and code that they rule out is left out.

Anything else raises `NotInSubset`.
"""
