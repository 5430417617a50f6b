"""Runs passes over the rows, on threads or on a cluster, within a memory limit."""
