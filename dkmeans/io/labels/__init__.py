"""Writes one label for each row, in the format that the output's suffix names."""

from dkmeans.io.labels.layout import Receipt
from dkmeans.io.labels.writer import Labelled, Writer, check_output, open_writer

__all__ = ["Labelled", "Receipt", "Writer", "check_output", "open_writer"]
