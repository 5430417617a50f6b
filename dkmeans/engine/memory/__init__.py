"""The memory limit: how it is divided, what is cached within it, and what is spilled to disk.

`plan` divides the limit. A process has one `cache` for a job, of which each run has an allowance in bytes. In
it the run keeps its blocks, and what passes remember about their rows. Blocks that do not fit are spilled to
the scratch file, or else read again in every pass.

Lent bytes are used by one thing and counted for another. A plan lends a growing tree the room of its
summaries, and a run is lent the rows that lie in a persisted chunk or data set.
"""
