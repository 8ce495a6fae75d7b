"""The minimal robust invariant set of a stable linear model, from outside.

The set is a sum of the noise's images, and in few states a polytope about that sum. `checkers.convex` proves both.
"""
