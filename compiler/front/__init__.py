"""The front end: from a checked syntax tree to a plant as it is written, and on to the model."""
