"""The cores, or terminal sets, in which a tube may end. Each kind has a module with its test of entry."""
