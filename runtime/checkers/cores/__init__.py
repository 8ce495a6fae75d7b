"""Checks a core: a polytope or an ellipsoid of safe states that no step leaves."""

from dsps.runtime.checkers.cores.check import check_core
from dsps.runtime.checkers.cores.convergence import converges
from dsps.runtime.checkers.cores.shapes import EllipsoidCore, PolytopeCore, shape_of

__all__ = ["EllipsoidCore", "PolytopeCore", "check_core", "converges", "shape_of"]
