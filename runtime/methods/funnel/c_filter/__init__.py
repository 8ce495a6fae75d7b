"""A funnel's filter in C. Each `.c` file does what its namesake in `numerics/funnel` does, step for step."""
