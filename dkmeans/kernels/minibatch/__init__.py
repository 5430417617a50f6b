"""The kernels of a mini-batch step.

`two_nearest` defines the scores, `scoring` gives a batch's rows to the centres, `clusters` has the rules by
which the clusters learn from that, and `steps` takes whole steps on rows in memory.
"""
