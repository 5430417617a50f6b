"""Passes that pick some of the rows, by their numbers or by their values."""
