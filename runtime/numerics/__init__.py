"""The numerics that the methods share, in floating point and in compiled intervals."""
