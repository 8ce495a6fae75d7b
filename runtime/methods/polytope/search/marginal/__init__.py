"""Polytopes for plants that rest on a limit, or whose states drift or stay constant."""
