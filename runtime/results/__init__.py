"""What every method returns, with its storage, exports and queries."""
