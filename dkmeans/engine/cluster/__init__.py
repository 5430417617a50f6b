"""Passes on a `distributed` cluster, whose workers may come, go or die during a job.

`io/cluster/` finds the workers. `pool` gives each a lease, a task whose result keeps the job's cache alive
there, and waits for a probe, a task that shows that the worker has a thread free. `placement` shares out the
runs, `executor` builds each pass's graph, and `dispatch` submits it and waits, with `transfers` for large
values. `workload` asks for more workers. `worker_state` and `shuffle` are what runs on the workers.

When a worker dies, `Dispatcher._check` sees that it has left the pool and raises `Resubmit`.
`ClusterExecutor._scan` then sends its runs to other workers, which read them from the source again. Summaries
merge exactly, so no result changes. `losses` ends the job if the same run is lost too often in one pass.

docs/internals/cluster-engine.md describes the life of a fit.
"""
