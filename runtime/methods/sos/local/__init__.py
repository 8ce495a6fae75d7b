"""A set that is a small part of the safe set: u(f) <= s u is asked only near it, with a polynomial s(x, d)."""
