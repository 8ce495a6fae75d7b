"""The model, and the facts that follow from it alone."""
