"""Boxes with exact ends."""

from fractions import Fraction

Box = tuple[tuple[Fraction, Fraction], ...]
