"""Pictures of sets and runs."""
