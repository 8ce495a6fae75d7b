"""Value iteration on a grid: the paper's Algorithm 1, and its undiscounted limit."""
