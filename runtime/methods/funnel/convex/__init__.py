"""Finds cores: explicit invariant sets about the rests of a model with no free controls."""

from dsps.runtime.methods.funnel.convex.finder import Cause, Cores, find_cores

__all__ = ["Cause", "Cores", "find_cores"]
