"""The passes that grow a divisive tree: Var-Part, PCA-Part and their Otsu variants.

A node is a cluster at some stage, and a leaf is a node that is not split yet. A cut splits a node by an axis
and a threshold on it. A node's box is the least and the greatest value of each of its columns.
"""
