"""`Dataset.persist`: rows that are read once, and then held in memory or in a scratch file.

The source is read in `pieces`, each of some consecutive parts: on this process's threads (`local`), or as the
results of tasks (`cluster`). A process's `store` holds their blocks within the memory limit.

`reader` takes the place of the source's reader. Its `parts` yield the held rows, with the columns that
`views` finds among them, and any later filter (`narrowing`). For anything else it goes back to the
source, and `io/input_files.py` and `io/checksums.py` notice if that has changed.
"""
