"""Each scan of the rows: what it sums, what it remembers between passes, and what it costs.

- A run is the consecutive rows that one task scans, and a block is as many of them as it takes at a time.
- A pass is one scan of all runs. In code it is an object whose `scan(run)` returns a summary.
- A summary is what a pass makes of a run, such as each cluster's sums. Summaries merge exactly, so their
  order changes nothing. A `Shortlist` is one that keeps the rows with the greatest keys.
- A limb is one of the 64-bit integers in which an exact sum is kept.
- An idle row has weight zero: it gets a label, but moves no centre.
- An offset is added to every squared distance from one centre, to balance the clusters.
- The SSE is the sum of squared errors: the rows' weighted squared distances from their centres.
- The client is the process that called the fit.

`survey` makes the first passes and returns a `data.Data`, through which algorithms make all the others.
"""
