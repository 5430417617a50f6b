"""Input and output: readers that turn each format into blocks of rows, and writers of the results.

To follow a read, start at `dataset.py`. It finds the format (`detect.py`, `formats.py`), whose `Reader`
(`reader.py`) describes the columns and cuts the rows into the parts of a `Source` (`source.py`).

A *kept* column is one that is carried over from the input to an output, as `keep=` asks.
"""
