"""Linear programs and geometry in floating point. They propose; no proof trusts them."""
