"""Features that lie along named dimensions: their coordinates, and how those are matched.

With several such dimensions a row is a *field*, such as a map, and each of its features is a *cell*.
"""
