"""The states in a table, and its other columns."""
