"""Polytopes in whole numbers, and the check of their multipliers."""
