"""Invariant ellipsoids of linear models that have no invariant polytope, or none that can be proved."""
