"""A piecewise-affine model in whole numbers.

`form` recognises it, in the model's own units. `scaled` writes that as the `parts` that searches and checkers use.
"""

from dsps.compiler.targets.affine.parts import AffineSystem, Branch, Map, Push, Row, reduced, whole_row
from dsps.compiler.targets.affine.scaled import affine_system, is_affine

__all__ = ["AffineSystem", "Branch", "Map", "Push", "Row", "affine_system", "is_affine", "reduced", "whole_row"]
