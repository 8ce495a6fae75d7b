"""The searches for stopping and for settling cores. No proof rests on them."""
