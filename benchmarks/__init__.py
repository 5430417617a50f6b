"""Measures dkmeans against its peers. `python -m benchmarks --help` lists the sections."""
