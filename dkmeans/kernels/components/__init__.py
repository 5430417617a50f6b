"""Kernels for principal components: products in a fixed order, rounded rows, and eigenvectors."""
