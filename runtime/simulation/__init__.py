"""Searches for the disturbances and modes that drive a state out of the safe set."""
