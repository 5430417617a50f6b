"""Reads dates and categories as numbers, so that a raw block stays one matrix."""
