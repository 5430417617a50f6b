"""What all work on a `distributed` cluster shares, be it a pass, persisting rows or computing a collection.

`directory` finds the usable workers, and waits if there are none. `versions` checks their Python and dkmeans,
`scaling` asks an adaptive cluster for more, and `activity` follows them for progress. `results` waits for
tasks that Dask places by itself. Passes place their own, in `engine/cluster/`.
"""
