"""Polynomials in exact arithmetic, and the check of their certificates."""
