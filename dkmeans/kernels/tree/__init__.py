"""Kernels of the divisive tree: covariances, principal axes, projections and cuts."""
