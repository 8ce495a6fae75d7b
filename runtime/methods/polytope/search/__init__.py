"""The search for invariant polytopes, and for an outer bound."""
