"""Exact mathematics on sympy expressions and rationals. It knows nothing of models."""
