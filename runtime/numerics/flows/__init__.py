"""Validated integration for the compiled search. All its working space is in the registers."""
