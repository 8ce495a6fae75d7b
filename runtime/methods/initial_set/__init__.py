"""Proves or refutes that every state of the `initial` set stays safe forever."""
