"""Limits on a model. Each is far above real use, and keeps a slip from taking minutes or gigabytes."""

FILE_BYTES = 1_000_000
NESTING = 100  # operators and calls inside one another, with each `let` written out
EXPONENT = 200  # also the degree of any expression
NUMBER_DIGITS = 2_000  # of a numerator or a denominator
DECIMAL_EXPONENT = 300
EXPANDED_TERMS = 100_000
EXPRESSION_NODES = 200_000  # with each `let` written out
FINITE_CHOICES = 4_096  # combinations of the values of finite inputs
EXPONENT_VALUES = 32  # of an exponent that finite inputs choose; with more, it counts as not whole
MATRIX_SIDE = 500  # rows or columns; also the states, the controls, or the disturbances of one vector
MATRIX_ENTRIES = 40_000
DATA_BYTES = 100_000_000
REPORTED_ERRORS = 50
