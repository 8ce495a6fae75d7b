"""Work that is shared among processes, on this machine or wherever an executor runs."""
