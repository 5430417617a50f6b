"""The method's decisions, to be read beside Celebi and Kingravi's paper. Passes do the arithmetic on rows.

All of them lower the SSE, the sum of squared errors: each row's squared distance from its cluster's centre,
times its weight, summed over the rows. K is the number of clusters, and a start is a set of K centres to
iterate from. A pass is one scan of the rows; `dkmeans.passes` has its terms.

- `fitting` is a whole fit, and the place to begin. `automatic` resolves its settings, `thresholds` has its
  constants, and `recipes` records its choices.
- Starts: `divisive` grows the paper's tree, whose splits `otsu` chooses. `seeding` picks rows, and
  `sample_start` clusters a sample that `sampling` draws.
- Iterations: `lloyd`, `minibatch`, and for clusters of even weight `balance`.
- Searches for a lower SSE afterwards: `refinement`, and then `thorough`.

`data.once(name, step)` and `data.resumed(name, state)` are all that a checkpoint asks of an algorithm: they
give what it has saved under that name, if anything. The names are part of the checkpoint's format.
"""
