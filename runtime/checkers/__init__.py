"""The checks of proofs. They import no search, no solver and no compiled code."""
