"""Passes on a `distributed` cluster. docs/internals/cluster-engine.md describes the life of a fit."""
