"""A fitted result as plain data: its settings, tree and file, and how it labels rows. It needs no Dask."""
