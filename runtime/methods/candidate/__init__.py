"""Proves or refutes that a user's own set is safe and invariant."""
