"""Paving: unions of boxes with inner ⊆ maximal set ⊆ outer.

The search is `solver` and what it imports. The check is `checker` and `union`, which import none of that.
"""
