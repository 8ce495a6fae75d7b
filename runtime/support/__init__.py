"""Errors, limits, files, tables, threads and processes. Nothing here knows of models."""
