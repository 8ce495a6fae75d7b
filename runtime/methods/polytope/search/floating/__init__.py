"""Searches that work in doubles throughout, for the kinds of model that allow it."""
