"""The memory limit: how it is divided, what is cached within it, and what is spilled to disk."""
