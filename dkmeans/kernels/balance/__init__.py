"""The kernels that keep the clusters' weights within limits."""
