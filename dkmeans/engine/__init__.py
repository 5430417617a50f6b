"""Runs passes over the rows, on threads or on a cluster, within a memory limit.

- A job is all the work of one call, such as a fit or a labelling. The class `Job` is one of its passes,
  packed with the preparation of the rows.
- A part is a piece of the source that can be read alone, and a chunk is a piece of a Dask collection. A part
  that is made of chunks is deferred, as Dask must compute them first.
- A run is the consecutive parts that one task scans, and a block is as many rows as it takes at a time.
- A pass scans every run, makes a summary of each, and merges those.
- A shuffle is a pass that divides rows among processes. What it leaves with one process is a partition.
- The client is the process that called the job.

`rows.Rows` is the way in. It gives passes to an `executor.Executor`, which is that of `local` or of
`cluster`. Both run `tasks.scan` on each run, or `tasks.scan_joined` on all at once, within a plan and a
cache from `memory`.
"""
