"""The passes of mini-batch k-means."""
