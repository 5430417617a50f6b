"""The method, as passes over rows. Nothing here knows of Dask or of file formats."""

# Rises only when the arithmetic's definition changes, and so with it the bits of a result.
METHOD_VERSION = 1
