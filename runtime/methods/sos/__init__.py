"""Sum of squares: the set as one polynomial inequality.

A solver's answer is only a proposal. `checkers.sos` decides, in exact arithmetic, and imports no solver.
"""
