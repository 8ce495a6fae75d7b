"""Invariant polytopes of piecewise-affine models.

Facets are exact. Linear programs in floating point only choose among them and propose multipliers;
`checkers.polytope` decides, and imports none of the search.
"""
