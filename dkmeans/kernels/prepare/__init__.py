"""Kernels that apply the steps of a preparation, and that find the quantiles which those need."""
