"""The methods, their results and the checks of their proofs. Nothing here prints."""
