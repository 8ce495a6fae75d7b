"""The random models."""
