"""`Dataset.persist`: rows that are read once, and then held in memory or in a scratch file.

`loading` reads the source in *pieces*, each of some consecutive parts, on this process's threads or as the
results of tasks on a cluster. A process's `store` holds their blocks within the memory limit. `reader` takes
the place of the source's reader, and gives `parts` that yield the held rows. For anything else it goes back
to the source, and `io/checksums.py` and `file_times` notice if that has changed.
"""
