"""The compiled part of `pave`: the tree of cells, and the verdicts on them."""
