"""Paths and URLs: their file systems, their listings, and what the files in them are."""
