"""The front end: from a checked syntax tree to the model."""
