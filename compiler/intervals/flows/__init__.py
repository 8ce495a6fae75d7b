"""Validated integration for the trusted base, on many boxes at once. In every array the last axis is the box."""
