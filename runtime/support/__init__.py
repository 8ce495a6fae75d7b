"""Errors, limits, files and threads. Nothing here knows of models."""
