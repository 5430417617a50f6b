"""Writes one label for each row, in the format that the output's suffix names."""
