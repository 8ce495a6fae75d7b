"""The methods, a folder each, and what chooses among them and words their findings."""
