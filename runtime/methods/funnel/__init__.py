"""Proves a state by following all its runs into a core."""
