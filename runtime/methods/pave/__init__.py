"""Paving: unions of boxes with inner ⊆ maximal set ⊆ outer. `checkers.paving` checks the inner one."""
