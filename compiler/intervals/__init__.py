"""Interval mathematics on numpy arrays: ranges of expressions, bounds of sets, and witnesses."""
