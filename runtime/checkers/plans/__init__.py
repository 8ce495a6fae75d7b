"""The proofs of a planned set: `tube` for the states that have a plan, and `escapes` for those that can have none."""
