"""The method's decisions, to be read beside the paper. Passes do the arithmetic on rows.

`data.once(name, step)` and `data.resumed(name, state)` are all that a checkpoint asks of an algorithm: they
give what it has saved under that name, if anything. The names are part of the checkpoint's format.
"""
