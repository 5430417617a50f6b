"""Reads CSV and other delimited text. `sniffing.py` decides a file's separator, encoding and decimal mark."""
