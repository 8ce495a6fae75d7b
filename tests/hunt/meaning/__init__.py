"""The oracle: what a model means, by its text alone."""
