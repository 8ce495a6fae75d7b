"""Finds cores: explicit invariant sets about the rests of a model with no free controls."""

from dsps.runtime.methods.funnel.convex.finder import Cause, FoundCores, find_cores

__all__ = ["Cause", "FoundCores", "find_cores"]
